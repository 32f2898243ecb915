/**
 * The `members` table: what a room remembers of each id, whether or not it is connected. It adds new ids,
 * and forgets idle ones to stay within its limit.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import { NO_READERS, type Readership } from "../log/cursor.ts";
import type { Field, Table } from "../log/database.ts";
import { type Head, Log } from "../log/log.ts";
import { LogTable, type TablePolicy } from "../log/log-table.ts";
import type { BatchRow } from "../log/rows.ts";
import type { Member } from "./participant.ts";
import type { Scheduler } from "./scheduler.ts";
import type { RoomDatabase, RoomState } from "./tables.ts";
import { EMPTY_MAILBOX, type MailboxUsage, withBatch, withBox, withBytes } from "./usage.ts";

interface Stored {
  readonly head: Head;
  usage: MailboxUsage;
  readership: Readership;
  /** The client that joined last, and when that first did. Null for an id that was only written to. */
  client: string | null;
  since: number;
  user: string | undefined;
  sub?: string | undefined;
  online: boolean;
  seen: number;
  /** When it was found to have been dropped by a crash. */
  activeAt: number;
}

export interface MemberRecord extends Stored {
  readonly id: string;
  meta: Bytes | undefined;
  /** Its mailbox. */
  readonly log: Log;
}

type Row = { id: string; state: string } & Record<"meta" | "inline", ArrayBuffer | null>;

const CACHED_MEMBERS = 1024;
/** The longest absent of this many is forgotten. Finding the longest of all would read them all. */
const SAMPLE = 8;

/** One that a crash dropped is about to reconnect, however long ago it joined. */
const byAbsence = (a: MemberRecord, b: MemberRecord): number =>
  +a.online - +b.online || a.seen - b.seen;

export class MemberRegistry {
  /** It remembers this many ids, and mail may wait for as many. */
  readonly capacity: number;
  readonly logs: LogTable;
  readonly #db: RoomDatabase;
  readonly #table: Table;
  readonly #state: Field<RoomState["mail"]>;
  readonly #cache;
  readonly #online: ReadonlyMap<string, Member>;
  readonly #scheduler: Scheduler;
  /** The latest time in any row that was written since the room woke. */
  activeAt = 0;

  constructor(
    db: RoomDatabase,
    scheduler: Scheduler,
    online: ReadonlyMap<string, Member>,
    policy: TablePolicy & { capacity: number },
  ) {
    this.capacity = policy.capacity;
    this.#db = db;
    this.#table = db.table("members");
    this.#state = db.field("mail");
    this.#cache = db.cache<MemberRecord>(CACHED_MEMBERS);
    this.#online = online;
    this.#scheduler = scheduler;
    this.logs = new LogTable(db, "mail", this.#state, policy);
  }

  find(id: string): MemberRecord | undefined {
    return this.#cache.get(id) ?? this.#select("WHERE id = ?", id)[0];
  }

  /** The next few members in the order of their ids. */
  after(id: string, count: number): MemberRecord[] {
    return this.#select("WHERE id > ? ORDER BY id LIMIT ?", id, count);
  }

  all(): MemberRecord[] {
    return this.#select("");
  }

  /**
   * Remembers an id, once the caller has saved it in the same transaction. It never refuses, since mail
   * for absent ids must keep nobody out: `Quota` bounds the ids that cannot be forgotten.
   */
  add(id: string, epoch?: string): MemberRecord {
    this.#forgetDownTo(this.capacity - 1, []);
    // A transient member that is here keeps the epoch that it was welcomed with.
    const here = this.#online.get(id)?.member;
    const stored: Stored = {
      head: this.logs.create(epoch ?? here?.unstoredEpoch),
      usage: EMPTY_MAILBOX,
      readership: { ...NO_READERS, begun: here?.unstoredEpoch !== undefined },
      client: here?.client ?? null,
      since: here?.since ?? 0,
      user: here?.user,
      sub: this.#online.get(id)?.rights.sub,
      online: here !== undefined,
      seen: this.#db.host.now(),
      activeAt: 0,
    };
    return this.#open(id, stored, here?.meta, true);
  }

  save(record: MemberRecord, changes?: Partial<MemberRecord>): void {
    Object.assign(record, changes);
    const {
      id,
      meta = null,
      head,
      usage,
      readership,
      client,
      since,
      user,
      online,
      seen,
      activeAt,
    } = record;
    const batch = head.inline?.batch ?? null;
    const stored: Stored = {
      head: head.inline ? { ...head, inline: { ...head.inline, batch: undefined } } : head,
      usage,
      readership,
      client,
      since,
      user,
      sub: record.sub,
      online,
      seen,
      activeAt,
    };
    this.#table.write(
      "REPLACE INTO members VALUES (?, ?, ?, ?)",
      id,
      JSON.stringify(stored),
      meta,
      batch,
    );
    this.activeAt = Math.max(this.activeAt, seen, activeAt, head.lastAt);
  }

  /** A member that came when no other could be forgotten is itself forgotten as it leaves. */
  trim(leaver: MemberRecord): void {
    if (this.#state.get().logs <= this.capacity) return;
    this.#db.transaction(() => this.#forgetDownTo(this.capacity, [leaver]));
  }

  /** One who is forgotten and comes back with a cursor meets a new epoch, and so gets a gap. */
  #forgetDownTo(size: number, candidates: MemberRecord[]): void {
    if (this.#state.get().logs <= size) return;
    const sample = this.after(this.#state.get().hand, SAMPLE);
    if (sample.length < SAMPLE) sample.push(...this.after("", SAMPLE - sample.length));
    this.#state.update({ hand: sample.at(-1)?.id ?? "" });
    for (const record of [...new Set([...sample, ...candidates])].sort(byAbsence)) {
      const { id, head, log } = record;
      if (this.#state.get().logs <= size) return;
      if (!this.#online.has(id) && !head.count && !log.head.count) this.delete(record);
    }
  }

  delete({ id, log }: MemberRecord): void {
    this.#db.transaction(() => {
      // The room's mail is counted afresh, if it still needs to be.
      if (log.head.count) this.#state.update({ usage: undefined });
      this.#table.write("DELETE FROM members WHERE id = ?", id);
      this.#cache.delete(id);
      if (!this.logs.drop(log, true)) this.#scheduler.wakeBy(this.#db.host.now());
    });
  }

  #select(clause: string, ...values: (string | number)[]): MemberRecord[] {
    return this.#table.read<Row>(`SELECT * FROM members ${clause}`, ...values).map((row) => {
      const cached = this.#cache.get(row.id);
      if (cached) return cached;
      const stored: Stored = JSON.parse(row.state);
      if (stored.head.inline && row.inline) stored.head.inline.batch = new Uint8Array(row.inline);
      return this.#open(row.id, stored, row.meta ? new Uint8Array(row.meta) : undefined, false);
    });
  }

  #open(id: string, stored: Stored, meta: Bytes | undefined, isNew: boolean): MemberRecord {
    const owner = {
      save: (): void => this.save(record),
      counted: (row: BatchRow, sign: 1 | -1, again: boolean) =>
        this.#count(record, row, sign, again),
    };
    const record = { ...stored, id, meta, log: new Log(this.logs, stored.head, owner, isNew) };
    return this.#cache.set(id, record);
  }

  #count(record: MemberRecord, row: BatchRow, sign: 1 | -1, again: boolean): void {
    const { bytes } = record.head;
    const usage = withBatch(record.usage, row, sign);
    record.usage = bytes ? usage : EMPTY_MAILBOX;
    let room = this.#state.get().usage;
    if (!room || again) return;
    if (bytes === (sign > 0 ? row.charge : 0)) room = withBox(room, usage.opener, sign);
    this.#state.update({ usage: withBytes(room, row.sender, sign * row.charge) });
  }
}
