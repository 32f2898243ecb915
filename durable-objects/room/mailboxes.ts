/** A mailbox is a log that its one reader trims by acknowledging, and from which old mail expires. */

import { randomId } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Range } from "../../protocol/frames.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import type { CheckedBatch } from "../log/batches.ts";
import { judgeRequest, type Numbering, rebaseCursor, type Verdict } from "../log/cursor.ts";
import type { Log } from "../log/log.ts";
import type { Job } from "../log/meter.ts";
import { countOf } from "../log/ranges.ts";
import type { Reader, Readers } from "../log/readers.ts";
import { firstAfter, read, type Step, weightOf } from "../log/reading.ts";
import type { Sender } from "../log/rows.ts";
import type { Limits } from "../shared/settings.ts";
import { BlockedSenders } from "./blocked-senders.ts";
import type { MemberRecord, MemberRegistry } from "./member-registry.ts";
import type { Member, Participant } from "./participant.ts";
import type { Policy } from "./policy.ts";
import { Quota } from "./quota.ts";
import type { RoomDatabase } from "./tables.ts";

/** The key of a feed begins with a digit. */
export const mailboxKey = (id: string): string => `@${id}`;

export const mailReaderOf = ({ readers }: Participant): Reader | undefined =>
  [...readers].find(({ tag }) => tag === undefined);

export function numberingOf({ log, readership }: MemberRecord): Numbering {
  const { epoch, last } = log.head;
  return { epoch, last, floor: firstAfter(log, 0) - 1, readership };
}

export class Mailboxes implements Policy<string> {
  readonly quota: Quota;
  readonly blocked: BlockedSenders;
  readonly #members: MemberRegistry;
  readonly #readers: Readers;
  readonly #online: ReadonlyMap<string, Member>;
  readonly #limits: Limits;

  constructor(
    db: RoomDatabase,
    members: MemberRegistry,
    readers: Readers,
    online: ReadonlyMap<string, Member>,
    limits: Limits,
  ) {
    this.quota = new Quota(db, members, limits);
    this.blocked = new BlockedSenders(this.quota);
    this.#members = members;
    this.#readers = readers;
    this.#online = online;
    this.#limits = limits;
  }

  readonly keyOf = mailboxKey;

  find(id: string): Log | undefined {
    return this.#members.find(id)?.log;
  }

  forgottenUpTo(): number {
    return this.#members.logs.state.get().forgottenUpTo;
  }

  checkSpace(to: string, from: Sender, batch: CheckedBatch, waiter: Member | undefined): void {
    const log = this.find(to);
    if (!log?.head.count) {
      const known = log || this.#online.has(to);
      this.quota.checkOpening(from.id, known ? "member" : "stranger", this.#online.size);
    }
    if (!this.quota.shortage(from.id, to, batch)) return;
    this.expire(to);
    const limit = this.quota.shortage(from.id, to, batch);
    if (!limit) return;
    if (waiter) this.blocked.add(waiter, to, batch, limit);
    throw new SignalboxError(
      "mailbox_full",
      `Too much mail is waiting (${limit} is ${this.#limits[limit]}). There is space again once it is read`,
    );
  }

  open<Result>(id: string, append: (log: Log) => Result): Result {
    const known = this.#members.find(id);
    const record = known ?? this.#members.add(id);
    const { log, readership } = record;
    const goesUnread = readership.offeredUpTo === null && !this.#readers.of(mailboxKey(id)).size;
    if (goesUnread) record.readership = { ...readership, offeredUpTo: log.head.last };
    const result = append(log);
    if (goesUnread || !known) log.saveTail();
    return result;
  }

  /** Stores what follows from a verdict on a cursor, and any other changes to the member with it. */
  applyCursor(record: MemberRecord, verdict: Verdict, changes?: Partial<MemberRecord>): void {
    const { readership, endsEpoch } = verdict;
    if (endsEpoch) record.head.epoch = randomId();
    const learnt = endsEpoch || JSON.stringify(readership) !== JSON.stringify(record.readership);
    if (learnt || changes) this.#members.save(record, { ...changes, readership });
  }

  /** Makes the session its mailbox's reader, from after this number. */
  follow(session: Member, after: number): void {
    const key = mailboxKey(session.member.id);
    const position = after < (this.find(session.member.id)?.head.last ?? 0) ? after : undefined;
    const reader = { key, tag: undefined, position, until: undefined, recipient: session };
    session.readers.add(reader);
    this.#readers.add(reader);
    session.save();
  }

  /** The same for a session that cannot move its cursor back. Gives the base of its numbers. */
  followRebased(session: Member, cursor: number): { base: number; handled: number } {
    const record = this.#members.find(session.member.id) as MemberRecord;
    const verdict = rebaseCursor(cursor, numberingOf(record));
    this.applyCursor(record, verdict);
    this.follow(session, verdict.after);
    return { base: verdict.readership.base, handled: verdict.handled };
  }

  /** Has the session told when all the mail that waits now has gone out. A later call takes its place. */
  sync(session: Member, tag: number): void {
    session.member.sync = { tag, upTo: this.find(session.member.id)?.head.last ?? 0 };
    session.save();
    this.answerSync(session);
  }

  answerSync(session: Member): void {
    const { sync } = session.member;
    if (!sync || (mailReaderOf(session)?.position ?? Infinity) < sync.upTo) return;
    session.member.sync = undefined;
    session.save();
    session.tell([{ type: "synced", tag: sync.tag }]);
  }

  /**
   * Reads about `maxBytes` without a session. All up to the cursor counts as handled. After a reset there
   * is no mail until the reader has come back with 0.
   */
  *read(id: string, cursor: number, maxBytes: number): Job<{ reset: boolean; steps: Step[] }> {
    const record = this.#members.find(id);
    if (!record) return { reset: cursor > 0, steps: [] };
    const verdict = judgeRequest(cursor, numberingOf(record));
    this.applyCursor(record, verdict);
    const { reset, after, handled } = verdict;
    yield* this.acknowledge(id, [[1, handled]]);
    const log = reset ? undefined : this.find(id);
    const steps: Step[] = [];
    for (let [seq, left] = [after, maxBytes]; log && seq < log.head.last && left > 0; ) {
      for (const step of read(log, seq, log.head.last, left)) {
        steps.push(step);
        seq = step.last;
        left -= weightOf(step);
      }
    }
    return { reset, steps };
  }

  *acknowledge(id: string, ranges: Range[]): Job {
    for (let left = ranges.filter(([first, last]) => first <= last); left.length; ) {
      const record = this.#members.find(id);
      if (!record) return;
      const { readership, log } = record;
      // After a reset, only this shows that the reader has let go of its old cursor.
      if (!readership.begun)
        this.#members.save(record, { readership: { ...readership, begun: true } });
      left = log.remove(left);
      this.blocked.announceSpace(id);
      if (left.length) yield;
    }
  }

  /** For the operator. Gives the ranges that are left for another call. */
  erase(id: string, ranges: Range[]): Range[] {
    const left = this.find(id)?.remove(ranges, true) ?? [];
    this.blocked.announceSpace(id);
    return left;
  }

  /** For the operator: forgets a member, with its mail. */
  delete(record: MemberRecord): void {
    this.#online.get(record.id)?.end(new SignalboxError("session_lost", "The mailbox was deleted"));
    this.#members.delete(record);
    this.blocked.announceSpace(record.id);
  }

  /** Deletes one slice of a mailbox's mail that is past its time, and says whether that was all. */
  expire(id: string): boolean {
    const log = this.find(id);
    const before = log?.head.bytes;
    const finished = log?.expire() ?? true;
    if (log?.head.bytes !== before) this.blocked.announceSpace(id);
    return finished;
  }

  statistics(): Statistics["mail"] {
    const mail: Statistics["mail"] = { messages: 0, bytes: 0, oldest: null };
    for (const { id, log } of this.#members.all()) {
      this.expire(id);
      const { count, removed, bytes, oldestAt } = log.head;
      mail.messages += count - countOf(removed);
      mail.bytes += bytes;
      if (oldestAt !== null) mail.oldest = Math.min(oldestAt, mail.oldest ?? oldestAt);
    }
    return mail;
  }
}
