/**
 * Whether a batch of mail may be stored.
 *
 * What a mailbox holds is known from its own rows. Counting for the whole room costs one more row for
 * each send and each acknowledgement, so that is done only while the room is large enough to reach a limit.
 */
import { HEADER_BYTES } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { MESSAGE_CHARGE } from "../../protocol/frames.ts";
import type { Weight } from "../log/batches.ts";
import type { Limits } from "../shared/settings.ts";
import type { MemberRegistry } from "./member-registry.ts";
import type { RoomDatabase } from "./tables.ts";
import {
  EMPTY_MAILBOX,
  EMPTY_ROOM,
  heldFrom,
  type RoomUsage,
  shareOf,
  withMailbox,
} from "./usage.ts";

export type MailLimit = "MAX_MAILBOX_BYTES" | "MAX_ROOM_BYTES";

/** No sender fills the last 1/128 of the space that the others leave. */
const CAP = 127;
/** The last 1/16 is a reserve, for mail that is not piling up. */
const RESERVE = 15;
/** The most that a stored byte is charged: an empty message is a header. */
const CHARGE_PER_BYTE = MESSAGE_CHARGE / HEADER_BYTES;

/** Whether a sender may come to hold `own` and leave `free`, where `waiting` is on the same label. */
const fits = (own: number, free: number, waiting: number): boolean =>
  own <= free * (waiting * RESERVE > free ? RESERVE : CAP);

export class Quota {
  readonly #db: RoomDatabase;
  readonly #members: MemberRegistry;
  readonly #limits: Limits;
  /** The room's mail is charged no more than this. Asking the database for its size is slow. */
  #ceiling = Infinity;

  constructor(db: RoomDatabase, members: MemberRegistry, limits: Limits) {
    this.#db = db;
    this.#members = members;
    this.#limits = limits;
  }

  /** The limit that leaves no space for this batch, if one does. Whatever is empty takes any batch. */
  shortage(from: string, to: string, { charge, labels }: Weight): MailLimit | undefined {
    const recipient = this.#members.find(to);
    const bytes = recipient?.log.head.bytes ?? 0;
    const usage = recipient?.usage ?? EMPTY_MAILBOX;
    const waiting = Math.max(...labels.map(([label]) => heldFrom(usage, from, label)));
    const free = (limit: MailLimit, used: number): number => this.#limits[limit] - used - charge;
    if (bytes && !fits(heldFrom(usage, from) + charge, free("MAX_MAILBOX_BYTES", bytes), waiting)) {
      return "MAX_MAILBOX_BYTES";
    }
    const room = this.#usage(charge);
    if (!room?.bytes) return undefined;
    const own = shareOf(room.bytesBySender, from) + charge;
    return fits(own, free("MAX_ROOM_BYTES", room.bytes), waiting) ? undefined : "MAX_ROOM_BYTES";
  }

  /**
   * Throws unless mail may wait for one more id. Mail to strangers stops early enough to leave a
   * mailbox for each who is `here`, and no one sender opens more than half of them.
   */
  checkOpening(from: string, to: "member" | "stranger", here: number): void {
    const room = this.#usage(0);
    const { capacity } = this.#members;
    const allowed =
      !room ||
      (to === "member"
        ? room.boxes < capacity
        : room.boxes + here < capacity && shareOf(room.boxesByOpener, from) < capacity / 2);
    if (allowed) return;
    throw new SignalboxError(
      "room_full",
      "Mail waits for too many ids: twice MAX_MEMBERS from one sender, or four times from all",
    );
  }

  /** Stops counting, if the room has shrunk to well below where that began. */
  relax(): void {
    if (!this.#db.state.mail.usage || this.#couldReachLimit(this.#limits.MAX_ROOM_BYTES / 2))
      return;
    this.#db.field("mail").update({ usage: undefined });
  }

  #couldReachLimit(charge: number): boolean {
    const { mail, feeds, records } = this.#db.state;
    if (mail.logs >= this.#members.capacity / 2) return true;
    const bound = (this.#limits.MAX_ROOM_BYTES * RESERVE) / (RESERVE + 1);
    this.#ceiling += charge;
    if (this.#ceiling <= bound) return false;
    const others = feeds.bytes - feeds.entries * MESSAGE_CHARGE + records.bytes / 2;
    this.#ceiling = (this.#db.host.size() - others) * CHARGE_PER_BYTE + charge;
    return this.#ceiling > bound;
  }

  #usage(charge: number): RoomUsage | undefined {
    if (!this.#db.state.mail.usage && this.#db.exists && this.#couldReachLimit(charge)) {
      let usage = EMPTY_ROOM;
      for (const record of this.#members.all()) {
        const { bytes } = record.log.head;
        if (bytes) usage = withMailbox(usage, record.usage, bytes);
      }
      this.#db.field("mail").update({ usage });
    }
    return this.#db.state.mail.usage;
  }
}
