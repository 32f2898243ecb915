/** The senders that hold mail which was refused for lack of space, and are told when there is some. */
import type { Weight } from "../log/batches.ts";
import type { Member } from "./participant.ts";
import type { MailLimit, Quota } from "./quota.ts";

interface Refusal {
  to: string;
  batch: Weight;
  limit: MailLimit;
}

/** A sender's client holds back each label apart, so it may have had several batches refused. */
const REFUSALS_KEPT = 8;
/** Stands in place of a recipient, for what any mailbox may make space for. */
const ROOM = "";

export class BlockedSenders {
  readonly #quota: Quota;
  /** What each was refused, by recipient. It is empty for one that has waited through hibernation. */
  readonly #refused = new Map<Member, Map<string, Refusal[]>>();

  constructor(quota: Quota) {
    this.#quota = quota;
  }

  add(sender: Member, to: string, { count, charge, labels }: Weight, limit: MailLimit): void {
    const refused = this.#refused.get(sender);
    // One whose earlier refusals are unknown is told of any space.
    if (refused?.size === 0) return;
    const key = limit === "MAX_ROOM_BYTES" ? ROOM : to;
    const refusals = [
      ...(refused?.get(key) ?? []),
      { to, batch: { count, charge, labels }, limit },
    ];
    this.#refused.set(sender, (refused ?? new Map()).set(key, refusals.slice(-REFUSALS_KEPT)));
    sender.member.blocked = true;
    sender.save();
  }

  restore(sender: Member): void {
    if (sender.member.blocked) this.#refused.set(sender, new Map());
  }

  forget(sender: Member): void {
    this.#refused.delete(sender);
  }

  /** Mail has left this member's mailbox. */
  announceSpace(id: string): void {
    for (const [sender, refused] of this.#refused) {
      const hasChanged = (key: string): boolean | undefined =>
        refused
          .get(key)
          ?.some(
            ({ to, batch, limit }) => this.#quota.shortage(sender.member.id, to, batch) !== limit,
          );
      if (!refused.size || hasChanged(ROOM)) {
        refused.clear();
        sender.tell([{ type: "space" }]);
      } else if (hasChanged(id)) {
        refused.delete(id);
        sender.tell([{ type: "space", to: id }]);
      }
      if (refused.size) continue;
      this.forget(sender);
      sender.member.blocked = false;
      sender.save();
    }
  }
}
