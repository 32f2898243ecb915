/**
 * Knows a repeated batch by its number. A log keeps the state of its latest producers in its head, which
 * is written anyway. That of earlier ones moves to a table, and is kept there for a time.
 */
import type { Database, Table } from "./database.ts";
import type { BatchRow, Sequence } from "./rows.ts";

/** For each of a producer's latest batches: its `n`, its first message's number, and its time. */
export type BatchOffsets = [n: number, seq: number, at: number][];
export type ProducerState = [sender: string, client: string, offsets: BatchOffsets];

/** What a log's head has of its producers. */
export interface ProducerIndex {
  /** The latest last. */
  latest: ProducerState[];
  /**
   * The search of the table for state to forget goes on from this time and after this key, and has kept so many.
   * The table has about `most`, or fewer.
   */
  sweep?: { from: number; after: string; kept: number; most: number };
  /** Of the batches up to this time, some may have been forgotten. */
  forgottenUpTo: number;
}

/**
 * "early" is a batch whose `prev` is not stored. "unknown" is one that was sent before, so long ago that
 * it may have been stored and forgotten.
 */
export type Standing = "next" | "repeat" | "early" | "unknown";

export interface ProducerPolicy {
  /** For how many batches of one producer the offsets are kept. */
  offsets: number;
  ttlMs: number;
  /** Beyond so many producers of one log, state is kept only briefly, and beyond four times as many, not at all. */
  capacity: number;
  /** Tables of logs share the table of producers, so each has boxes of its own there. */
  boxOf(logBox: number): number;
}

const PRODUCERS_IN_HEAD = 16;
/** For each that is added to the table this many are looked at, so they go faster than they come. */
const SWEPT = 2;
const BRIEF_MS = 600_000;
const DELETED_AT_ONCE = 256;

const lastOf = (offsets: BatchOffsets | undefined): BatchOffsets[0] => offsets?.at(-1) ?? [0, 0, 0];

export class Producers {
  readonly #db: Database;
  readonly #table: Table;
  readonly #policy: ProducerPolicy;

  constructor(db: Database, policy: ProducerPolicy) {
    this.#db = db;
    this.#table = db.table("producers");
    this.#policy = policy;
  }

  find(
    box: number,
    index: ProducerIndex,
    sender: string,
    client: string,
  ): BatchOffsets | undefined {
    const known = index.latest.findLast((each) => each[0] === sender && each[1] === client);
    if (known) return known[2];
    // Up to format 2, a sender had one row, under its id alone.
    const sql = `SELECT n, places, stored_at FROM producers
      WHERE box = ? AND sender IN (?, ?) AND client = ?`;
    const values = [this.#policy.boxOf(box), `${client} ${sender}`, sender, client];
    type Row = { n: number; places: string | null; stored_at: number };
    const [row] = this.#table.read<Row>(sql, ...values).sort((a, b) => b.n - a.n);
    const places: number[][] = JSON.parse(row?.places ?? `[[${row?.n ?? 0}]]`);
    return row && places.map(([n = 0, seq = 0, at = row.stored_at]) => [n, seq, at]);
  }

  /** Notes a batch that has been appended. */
  note(
    box: number,
    index: ProducerIndex,
    { sender, first, at }: BatchRow,
    sequence: Sequence,
  ): void {
    const { client, n, prev } = sequence;
    const kept = this.#policy.offsets - 1;
    // A batch that names none before it shows that its client has heard of all those.
    const earlier = prev && kept ? this.find(box, index, sender, client)?.slice(-kept) : undefined;
    index.latest = index.latest.filter((each) => each[0] !== sender || each[1] !== client);
    index.latest.push([sender, client, [...(earlier ?? []), [n, first, at]]]);
  }

  /** Moves to the table what the head has no space for. */
  spill(logBox: number, index: ProducerIndex): void {
    if (index.latest.length <= PRODUCERS_IN_HEAD) return;
    const box = this.#policy.boxOf(logBox);
    const excess = index.latest.splice(0, index.latest.length - PRODUCERS_IN_HEAD);
    for (const [sender, client, offsets] of excess) {
      const [n, , at] = lastOf(offsets);
      if (this.#forgets(index, at, this.#policy.ttlMs)) continue;
      // `last`, `held` and `at` are format 1's. Dropping them would rewrite every row of an old room.
      const sql = `REPLACE INTO producers (box, sender, client, n, places, stored_at, last, held, at)
        VALUES (?, ?, ?, ?, ?, ?, 0, 0, 0)`;
      this.#table.write(sql, box, `${client} ${sender}`, client, n, JSON.stringify(offsets), at);
      this.#sweep(box, index);
    }
  }

  /** Deletes some of what the table has of a log that is gone, and says whether that was all. */
  discard(logBox: number): boolean {
    const box = this.#policy.boxOf(logBox);
    const rows = this.#rowsAfter(box, "", DELETED_AT_ONCE);
    for (const { sender } of rows) this.#delete(box, sender);
    return rows.length < DELETED_AT_ONCE;
  }

  /** A row has been written. */
  #sweep(box: number, index: ProducerIndex): void {
    const { ttlMs, capacity } = this.#policy;
    const now = this.#db.host.now();
    index.sweep ??= { from: now + ttlMs / 2, after: "", kept: 0, most: 0 };
    const { sweep } = index;
    if (++sweep.most <= capacity && now < sweep.from) return;
    const rows = this.#rowsAfter(box, sweep.after, SWEPT);
    for (const { sender, stored_at } of rows) {
      const keptMs =
        sweep.kept < capacity ? ttlMs : sweep.kept < 4 * capacity ? Math.min(BRIEF_MS, ttlMs) : 0;
      if (this.#forgets(index, stored_at, keptMs)) this.#delete(box, sender);
      else sweep.kept++;
      sweep.after = sender;
    }
    if (rows.length < SWEPT)
      index.sweep = { from: now + ttlMs / 2, after: "", kept: 0, most: sweep.kept };
  }

  #forgets(index: ProducerIndex, at: number, keptMs: number): boolean {
    if (at + keptMs > this.#db.host.now()) return false;
    index.forgottenUpTo = Math.max(index.forgottenUpTo, at);
    return true;
  }

  #rowsAfter(box: number, after: string, limit: number): { sender: string; stored_at: number }[] {
    const sql = `SELECT sender, stored_at FROM producers
      WHERE box = ? AND sender > ? ORDER BY sender LIMIT ?`;
    return this.#table.read(sql, box, after, limit);
  }

  #delete(box: number, sender: string): void {
    this.#table.write("DELETE FROM producers WHERE box = ? AND sender = ?", box, sender);
  }
}

/** `sentAt` is given for a batch that is sent again: the server's time when it first went out. */
export function standingOf(
  { n, prev = 0, sentAt = Infinity }: Sequence & { sentAt?: number | undefined },
  offsets: BatchOffsets | undefined,
  forgottenUpTo: number,
): Standing {
  const [stored, , storedAt] = lastOf(offsets);
  if (n <= stored) return "repeat";
  if (prev > stored) return "early";
  return forgottenUpTo && Math.max(sentAt, storedAt) <= forgottenUpTo ? "unknown" : "next";
}
