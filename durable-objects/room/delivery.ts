/** Moves mail between sessions and mailboxes: into the log, out within the window, away on ack. */
import { SignalboxError } from "../../protocol/errors.ts";
import type { Range } from "../../protocol/frames.ts";
import type { Batch } from "./batches.ts";
import type { Mail, Mailboxes, Receipt } from "./mailboxes.ts";
import type { Member, Members } from "./members.ts";
import type { Presence } from "./presence.ts";
import type { Seated } from "./session.ts";

export interface Cursor {
  life?: string | undefined;
  after?: number | undefined;
}

/** Stands for whichever mailboxes a sender was waiting on before the room hibernated. */
const ANY_MAILBOX = "";

export class Delivery {
  readonly #members: Members;
  readonly #mailboxes: Mailboxes;
  readonly #presence: Presence;
  readonly #now: () => number;
  /** For each held-up sender: the recipients that it waits on, and the charge of each batch. */
  readonly #waiting = new Map<Seated, Map<string, number>>();

  constructor(members: Members, mailboxes: Mailboxes, presence: Presence, now: () => number) {
    this.#members = members;
    this.#mailboxes = mailboxes;
    this.#presence = presence;
    this.#now = now;
  }

  /** Commits the batch, then forwards it. False if it came before one that must precede it. */
  send(from: string, to: string, batch: Batch, receipt?: Receipt): boolean {
    const now = this.#now();
    const recipient = this.#recipient(from, to, now);
    const place = receipt ? this.#mailboxes.place(from, recipient, receipt) : "next";
    if (place !== "next") return place === "repeat";

    if (!this.#mailboxes.fits(from, recipient, batch.charge)) this.expire(recipient);
    const seq = this.#mailboxes.append(from, recipient, batch, now, receipt);

    const reader = this.#presence.sessions.get(to);
    if (!reader?.canTake()) return true;
    if (reader.seat.sent === seq - 1) {
      // The reader is up to date, so the batch need not be read back.
      reader.seat.sent = recipient.last;
      reader.tell({ type: "mail", from, seq, batch: batch.bytes });
      reader.save();
    } else {
      this.pump(reader);
    }
    return true;
  }

  /** Sends the reader what it has not had yet, as far as its window allows. */
  pump(reader: Seated): void {
    const { seat } = reader;
    const member = this.#members.find(seat.id);
    if (!member || seat.sent === undefined || seat.sent >= member.last) return;
    this.expire(member);
    while (seat.sent < member.last && reader.canTake()) {
      const next = this.#mailboxes.next(member, seat.sent);
      seat.sent = next?.last ?? member.last;
      if (next) reader.tell(next.mail);
    }
    reader.save();
  }

  /** Waiting mail of about `maxBytes` at most, for a reader that has no session. */
  peek(member: Member, maxBytes: number): Mail[] {
    this.expire(member);
    const found: Mail[] = [];
    let next = this.#mailboxes.next(member, 0);
    for (let bytes = 0; next && bytes < maxBytes; next = this.#mailboxes.next(member, next.last)) {
      found.push(next.mail);
      bytes += next.mail.type === "mail" ? next.mail.batch.length : 0;
    }
    return found;
  }

  acknowledge(id: string, ranges: Range[]): void {
    const member = this.#members.find(id);
    if (!member) return;
    if (!member.reader) this.#members.save(member, { reader: true });
    this.#mailboxes.acknowledge(member, ranges);
    this.#announceSpace();
  }

  expire(member: Member): void {
    if (this.#mailboxes.expire(member, this.#now())) this.#announceSpace();
  }

  /**
   * Judges a reader's cursor, before the member is marked as a reader. `stale` is to be saved
   * with the member: a reader that crashes may offer the same cursor again.
   */
  resume(
    member: Member,
    { life, after = 0 }: Cursor,
  ): { after: number; reset: boolean; stale: number } {
    const floor = (): number => this.#mailboxes.floor(member);
    const bare = life === undefined;
    const reset =
      after > member.last ||
      (bare
        ? after > 0 && (!member.reader || (after === member.stale && floor() < after))
        : life !== member.life);
    if (reset) return { after: floor(), reset, stale: after };
    if (bare && after) this.acknowledge(member.id, [[1, after]]);
    return { after: Math.max(after, floor()), reset, stale: member.stale };
  }

  /** Has the sender told when a batch of this charge would fit. */
  awaitSpace(sender: Seated, to: string = ANY_MAILBOX, charge = 0): void {
    const recipients = this.#waiting.get(sender) ?? new Map<string, number>();
    this.#waiting.set(sender, recipients.set(to, charge));
    if (sender.seat.blocked) return;
    sender.seat.blocked = true;
    sender.save();
  }

  forget(session: Seated): void {
    this.#waiting.delete(session);
  }

  #announceSpace(): void {
    for (const [sender, recipients] of this.#waiting) {
      const { seat } = sender;
      for (const [to, charge] of recipients) {
        const recipient = this.#members.find(to);
        if (recipient && !this.#mailboxes.fits(seat.id, recipient, charge)) continue;
        recipients.delete(to);
        sender.tell({ type: "space", to: to === ANY_MAILBOX ? undefined : to });
      }
      if (recipients.size) continue;
      this.#waiting.delete(sender);
      seat.blocked = false;
      sender.save();
    }
  }

  /** A sender without a session is remembered too, so that its lanes go when it is forgotten. */
  #recipient(from: string, to: string, now: number): Member {
    const members = this.#members;
    if (!members.find(from)) members.makeRoom();
    if (!members.find(to) && !members.mayOpenMailbox(from)) {
      throw new SignalboxError(
        "room_full",
        "Mail waits for too many ids: twice MAX_MEMBERS from one sender, or four times from all",
      );
    }
    const record = (id: string): Member =>
      members.find(id) ??
      members.save(members.draft(id, now, this.#presence.sessions.get(id)?.seat));
    record(from);
    return record(to);
  }
}
