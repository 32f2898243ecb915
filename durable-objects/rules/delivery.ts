/** Moves mail between sessions and mailboxes: into the log, out within the window, away on ack. */
import type { Range } from "../../protocol/frames.ts";
import type { CheckedBatch } from "./batches.ts";
import { judgeOnward, judgeRequest, type Verdict } from "./cursor.ts";
import type { Receipt, Sender } from "./log.ts";
import type { Mail } from "./mailboxes.ts";
import type { Member } from "./members.ts";
import type { Parts } from "./parts.ts";
import type { Seated } from "./seat.ts";

export class Delivery {
  readonly #room: Parts;

  constructor(room: Parts) {
    this.#room = room;
  }

  /**
   * Commits the batch, then forwards it. False if it came before one that must precede it. A sender
   * with a receipt keeps what is refused for lack of space, and is told when to try again.
   */
  send(sender: Sender, to: string, batch: CheckedBatch, receipt?: Receipt): boolean {
    const { id: from, user } = sender;
    const { store, members, receipts, roll, mailboxes, presence } = this.#room;
    const known = members.find(to);
    const place = receipt ? receipts.place(from, known, receipt) : "next";
    if (place !== "next") return place === "repeat";
    this.#checkSpace(from, to, batch, receipt);

    const seq = store.transaction(() => {
      // A sender is remembered too, so that its lanes can go when it is forgotten.
      if (!members.find(from)) roll.add(from, {}, to);
      const recipient = members.find(to) ?? roll.add(to, {}, from);
      const seated = presence.sessions.get(from)?.seat.client;
      const noted = receipt && receipts.note([from, receipt.client, receipt.n], recipient, seated);
      return mailboxes.append(sender, recipient, batch, noted);
    });

    store.afterCommit(() =>
      this.#forward(to, { type: "mail", from, user, seq, batch: batch.bytes }, batch),
    );
    return true;
  }

  /** Sends the reader what it has not had yet, as far as its window allows. */
  pump(reader: Seated): void {
    const { members, mailboxes } = this.#room;
    const { seat } = reader;
    const member = members.find(seat.id);
    if (!member || seat.sent === undefined || seat.sent >= member.last) return;
    this.expire(member);
    while (seat.sent < member.last) {
      const next = mailboxes.next(member, seat.sent);
      if (next === "expiring" || (next && !reader.canTake(next.size))) break;
      const mail = next?.read();
      seat.sent = next?.last ?? member.last;
      if (mail) reader.tell(mail);
      this.#answerSync(reader);
    }
    reader.save();
  }

  /** Has the reader told when all that waits for it now has gone out. A later call takes its place. */
  sync(reader: Seated, tag: number): void {
    reader.seat.sync = { tag, upTo: this.#room.members.find(reader.seat.id)?.last ?? 0 };
    this.#answerSync(reader);
    reader.save();
  }

  /** Whether mail waits for space in the reader's window. */
  hasUnsent({ seat }: Seated): boolean {
    return (seat.sent ?? Infinity) < (this.#room.members.find(seat.id)?.last ?? 0);
  }

  /**
   * Reads mail without a session, for as long as the caller goes on asking. All up to the cursor
   * counts as handled. After a reset there is no mail until the reader has come back with 0.
   */
  read(id: string, cursor: number): { reset: boolean; mail: Iterable<Mail> } {
    const member = this.#room.members.find(id);
    if (!member) return { reset: cursor > 0, mail: [] };
    const verdict = judgeRequest(cursor, this.#room.mailboxes.numbering(member));
    this.obey(member, verdict);
    return { reset: verdict.reset, mail: verdict.reset ? [] : this.#waiting(member) };
  }

  /** Starts mail for a seated reader that cannot move its cursor back, and gives its numbers' base. */
  startOnward({ seat }: Seated, cursor: number): number {
    const { members, roll, mailboxes } = this.#room;
    const member = members.find(seat.id) ?? roll.add(seat.id);
    const verdict = judgeOnward(cursor, mailboxes.numbering(member));
    this.obey(member, verdict);
    seat.sent = verdict.after;
    return verdict.readership.base;
  }

  /** Stores what follows from a verdict on a cursor, and any other changes to the member with it. */
  obey(member: Member, { readership, handled }: Verdict, changes?: Partial<Member>): void {
    const learnt = JSON.stringify(readership) !== JSON.stringify(member.readership);
    if (learnt || changes) this.#room.members.save(member, { ...changes, readership });
    if (handled) this.acknowledge(member.id, [[1, handled]]);
  }

  acknowledge(id: string, ranges: Range[]): void {
    const { members, mailboxes, waiting } = this.#room;
    const member = members.find(id);
    if (!member) return;
    const { readership } = member;
    // After a reset, only this shows that the reader has let go of its old cursor.
    if (!readership.begun) members.save(member, { readership: { ...readership, begun: true } });
    mailboxes.acknowledge(member, ranges);
    waiting.announceSpace(id);
  }

  /** What is too much to expire at once is left to the alarm. */
  expire(member: Member): { batches: number; more: boolean } {
    const { mailboxes, waiting, store } = this.#room;
    const outcome = mailboxes.expire(member);
    if (outcome.batches) waiting.announceSpace(member.id);
    if (outcome.more) store.host.setAlarm(store.host.now());
    return outcome;
  }

  #forward(to: string, mail: Mail & { seq: number }, { count, charge }: CheckedBatch): void {
    const reader = this.#room.presence.sessions.get(to);
    if (reader?.seat.sent === mail.seq - 1 && reader.canTake(charge)) {
      // The reader is up to date, so the batch need not be read back.
      reader.seat.sent += count;
      reader.tell(mail);
      reader.save();
    } else if (reader?.canTake(0)) {
      this.pump(reader);
    }
  }

  #answerSync(reader: Seated): void {
    const { sync, sent = 0 } = reader.seat;
    if (!sync || sent < sync.upTo) return;
    reader.seat.sync = undefined;
    reader.tell({ type: "synced", tag: sync.tag });
  }

  *#waiting(member: Member): Iterable<Mail> {
    const { mailboxes } = this.#room;
    this.expire(member);
    let next = mailboxes.next(member, 0);
    for (; typeof next === "object"; next = mailboxes.next(member, next.last)) yield next.read();
  }

  #checkSpace(from: string, to: string, batch: CheckedBatch, receipt?: Receipt): void {
    const { members, quota, presence, waiting } = this.#room;
    const recipient = members.find(to);
    if (!recipient?.holding.bytes) {
      const known = recipient || presence.sessions.has(to);
      quota.checkOpening(from, known ? "member" : "stranger", presence.sessions.size);
    }
    let shortage = quota.shortage(from, recipient, batch);
    if (shortage && recipient && this.expire(recipient).batches) {
      shortage = quota.shortage(from, recipient, batch);
    }
    if (!shortage) return;
    const sender = presence.sessions.get(from);
    if (sender && sender.seat.client === receipt?.client) waiting.add(sender, to, batch);
    throw shortage;
  }
}
