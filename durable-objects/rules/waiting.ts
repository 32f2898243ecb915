/** The senders that hold mail which was refused for lack of space, and are told when there is some. */
import type { Weight } from "./batches.ts";
import type { Members } from "./members.ts";
import type { Quota } from "./quota.ts";
import type { Seated } from "./seat.ts";

/** A sender's client holds back each label apart, so it may have had several batches refused. */
const BATCHES_PER_RECIPIENT = 8;

export class WaitingSenders {
  readonly #members: Members;
  readonly #quota: Quota;
  /** What each was refused, by recipient. That is unknown for one that waited through hibernation. */
  readonly #refused = new Map<Seated, Map<string, Weight[]> | "unknown">();

  constructor(members: Members, quota: Quota) {
    this.#members = members;
    this.#quota = quota;
  }

  add(sender: Seated, to: string, { count, charge, labels }: Weight): void {
    const refused = this.#refused.get(sender) ?? new Map<string, Weight[]>();
    this.#refused.set(sender, refused);
    if (refused !== "unknown") {
      const batches = [...(refused.get(to) ?? []), { count, charge, labels }];
      refused.set(to, batches.slice(-BATCHES_PER_RECIPIENT));
    }
    this.#setBlocked(sender, true);
  }

  restore(sender: Seated): void {
    if (sender.seat.blocked) this.#refused.set(sender, "unknown");
  }

  forget(sender: Seated): void {
    this.#refused.delete(sender);
  }

  /** Mail has left this member's mailbox. */
  announceSpace(id: string): void {
    for (const [sender, refused] of this.#refused) {
      if (refused === "unknown") sender.tell({ type: "space" });
      else this.#tellOf(sender, refused, this.#quota.isCounting ? [...refused.keys()] : [id]);
      if (refused !== "unknown" && refused.size) continue;
      this.#refused.delete(sender);
      this.#setBlocked(sender, false);
    }
  }

  #tellOf(sender: Seated, refused: Map<string, Weight[]>, recipients: string[]): void {
    for (const to of recipients) {
      const fits = (batch: Weight): boolean =>
        !this.#quota.shortage(sender.seat.id, this.#members.find(to), batch);
      if (!refused.get(to)?.some(fits)) continue;
      refused.delete(to);
      sender.tell({ type: "space", to });
    }
  }

  #setBlocked(sender: Seated, blocked: boolean): void {
    if (sender.seat.blocked === blocked) return;
    sender.seat.blocked = blocked;
    sender.save();
  }
}
