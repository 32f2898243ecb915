/** The operations of a room. They know no socket and no dialect, and are handed the time. */
import type { PeerEntry } from "../../protocol/frames.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import { checkWritable } from "../shared/faults.ts";
import type { Limits } from "../shared/settings.ts";
import type { CheckedBatch } from "./batches.ts";
import { Delivery } from "./delivery.ts";
import { Feeds } from "./feeds/feeds.ts";
import { Groups } from "./groups.ts";
import { once } from "./idempotency.ts";
import { assemble, type Parts } from "./parts.ts";
import { entryOf } from "./presence.ts";
import { countOf } from "./ranges.ts";
import type { Records } from "./records.ts";
import type { Seated } from "./seat.ts";
import { Seating } from "./seating.ts";
import type { Host } from "./store.ts";
import { Upkeep } from "./upkeep.ts";

export class RoomRules {
  readonly limits: Limits;
  readonly seating: Seating;
  readonly delivery: Delivery;
  readonly feeds: Feeds;
  readonly groups = new Groups();
  readonly records: Records;
  readonly upkeep: Upkeep;
  readonly #parts: Parts;

  constructor(host: Host, limits: Limits) {
    this.#parts = assemble(host, limits);
    this.limits = limits;
    this.records = this.#parts.records;
    this.delivery = new Delivery(this.#parts);
    this.feeds = new Feeds(this.#parts);
    this.seating = new Seating(this.#parts, this.delivery);
    this.upkeep = new Upkeep(this.#parts, this.delivery);
  }

  now(): number {
    return this.#parts.store.host.now();
  }

  hasStorage(): boolean {
    return this.#parts.store.exists;
  }

  /** The session that has this id now. */
  holderOf(id: string): Seated | undefined {
    return this.#parts.presence.sessions.get(id);
  }

  /** Sends a reader the mail and the entries that it has not had, as far as its window allows. */
  pump(reader: Seated): void {
    this.delivery.pump(reader);
    this.feeds.subscriptions.pump(reader);
  }

  once<Result>(names: unknown[], batch: CheckedBatch, work: () => Result): Result {
    return once(this.#parts, names, batch, work);
  }

  /** To one member, or to all the others. It touches no storage. */
  sendLive(sender: Seated, to: string | undefined, batch: CheckedBatch): void {
    checkWritable(sender);
    const { id: from, user } = sender.seat;
    const event = { type: "live", from, user, batch: batch.bytes } as const;
    if (to === undefined) this.#parts.presence.tellOthers(sender, event);
    else this.holderOf(to)?.tell(event);
  }

  /** Looks for members that have gone silent, and tells all when to ask again. */
  promptSweep(by: Seated): void {
    this.#parts.presence.prompt(by, this.now());
  }

  /** Everyone who is here, then everyone who has been. */
  attendance(): (PeerEntry & { online: boolean })[] {
    const { presence, members } = this.#parts;
    presence.sweep(this.now());
    const { sessions } = presence;
    const absent = members.all().filter(({ id, client }) => client && !sessions.has(id));
    return [
      ...[...sessions.values()].map((session) => ({ ...entryOf(session), online: true })),
      ...absent.map(({ id, user, meta, seen }) => ({
        id,
        user,
        meta,
        lastSeen: seen,
        online: false,
      })),
    ];
  }

  statistics(): Omit<Statistics, "transports"> {
    const { presence, members, mailboxes, store } = this.#parts;
    const remembered = this.attendance().length;
    const mail: Statistics["mail"] = { messages: 0, bytes: 0, oldest: null };
    for (const member of members.all()) {
      this.delivery.expire(member);
      const { messages, handled, bytes } = member.holding;
      const at = mailboxes.oldest(member)?.at;
      mail.messages += messages - countOf(handled);
      mail.bytes += bytes;
      if (at !== undefined) mail.oldest = Math.min(at, mail.oldest ?? at);
    }
    const online = presence.sessions.size;
    return {
      members: { online, remembered },
      mail,
      feeds: this.feeds.statistics(),
      records: store.state.records,
    };
  }
}
