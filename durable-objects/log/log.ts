/**
 * A numbered log of messages: the one thing behind every mailbox and feed. It is a head, which its owner
 * keeps in a row of its own, and a row for each batch.
 *
 * Each row that is written is billed, so the log saves some in two ways that no caller sees:
 * - An append writes only its batch. The head catches up now and then, and until it has, the batches
 *   since, which are its tail, are counted again when the log is opened.
 * - A small batch that finds the log empty is stored inline, in the head's row. Storing it and removing
 *   it then write one row each.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Range } from "../../protocol/frames.ts";
import { type CheckedBatch, cut, runsOf, without } from "./batches.ts";
import type { Database } from "./database.ts";
import type { BatchOffsets, ProducerIndex, Producers } from "./producers.ts";
import { coarsen, countOf, merge, subtract, within } from "./ranges.ts";
import {
  type BatchRow,
  isWhole,
  type Rows,
  type Sender,
  type Sequence,
  SMALL_BATCH_BYTES,
} from "./rows.ts";

export interface Head {
  /** Where its rows are. Another log gets it once this one is gone. */
  readonly box: number;
  /** Random, and the same for as long as its numbers mean the same messages. */
  epoch: string;
  /** The newest message's number and time. The fields below count no message after it. */
  last: number;
  lastAt: number;
  /** What its batches hold, the messages in `removed` included. */
  count: number;
  bytes: number;
  oldestAt: number | null;
  /** Messages that are removed, but whose batch is not yet worth rewriting without them. */
  removed: Range[];
  /** Messages that were trimmed, which a reader is told of as a gap, and the time of the last. */
  trimmed: Range[];
  trimmedAt: number;
  /** Messages up to this number were stored before cursors had terms. */
  termsAfter: number;
  producers: ProducerIndex;
  /** It is older than any batch in the table. */
  inline?: BatchRow | undefined;
}

/** What the logs of one table have in common. */
export interface LogStore {
  readonly db: Database;
  readonly rows: Rows;
  readonly producers: Producers;
  readonly ttlMs: number;
  readonly inlines: boolean;
}

/** The mailbox or feed whose log it is. */
export interface Owner {
  /** Writes the row that holds the head. */
  save(): void;
  /** A batch has come, or with -1, gone. One of the tail comes `again` whenever the log is opened. */
  counted?(row: BatchRow, sign: 1 | -1, again: boolean): void;
}

/** More than our client puts in a batch. It bounds what taking one message out has to rewrite. */
const MESSAGES_PER_ROW = 8192;
const TAIL_ROWS = 16;
const MAX_ROWS_PER_QUERY = 256;
const MAX_REMOVED_RANGES = 128;
/** Beyond this, what was trimmed is remembered as one span, which may overstate the loss. */
const MAX_TRIMMED_RANGES = 64;
/**
 * A batch is rewritten once this part of it is removed. So all its rewrites come to twice its size,
 * in however many pieces it goes.
 */
const REWRITE_AT = 1 / 3;

const spanOf = ({ first, last }: BatchRow): Range => [first, last];

export class Log {
  readonly store: LogStore;
  /** As it was saved. `head` has the tail too. */
  readonly saved: Head;
  readonly #owner: Owner;
  #end: Pick<Head, "last" | "lastAt"> | undefined;
  /** How many batches the tail has. Unset until it has been read. */
  #tail: number | undefined;
  /** The latest batches, so that those who have nearly kept up read no row: all that end `after` this. */
  #latest: { after: number; rows: BatchRow[] } = { after: Infinity, rows: [] };

  constructor(store: LogStore, head: Head, owner: Owner, isNew = false) {
    this.store = store;
    this.saved = head;
    this.#owner = owner;
    if (isNew) this.#tail = 0;
  }

  get head(): Head {
    const head = this.saved;
    if (this.#tail === undefined) {
      const tail = this.store.rows.after(head.box, head.last, -1);
      this.#tail = tail.length;
      for (const row of tail) this.#add({ ...row, batch: undefined }, true);
    }
    return head;
  }

  /** Where it ends. Unlike `head`, this reads no more than one row. */
  get end(): Pick<Head, "last" | "lastAt"> {
    const head = this.saved;
    if (this.#tail !== undefined) return head;
    if (!this.#end) {
      const [row] = this.store.rows.upTo(head.box, Infinity, 1);
      this.#end = row && row.last > head.last ? { last: row.last, lastAt: row.at } : head;
    }
    return this.#end;
  }

  /** What is known of a producer's latest batches. */
  offsetsOf(sender: string, client: string): BatchOffsets | undefined {
    return this.store.producers.find(this.saved.box, this.head.producers, sender, client);
  }

  /** Call it within a transaction. Gives the rows that it has made. */
  append(from: Sender, batch: CheckedBatch, sequence?: Sequence): BatchRow[] {
    const { head, store } = this;
    const at = store.db.host.now();
    const inline = store.inlines && !head.count && batch.bytes.length <= SMALL_BATCH_BYTES;
    const rows = cut(batch, MESSAGES_PER_ROW).map(({ bytes, count, charge, labels }, index) => {
      const row: BatchRow = {
        first: head.last + 1,
        last: head.last + count,
        sender: from.id,
        user: from.user,
        sub: from.sub,
        at,
        count,
        charge,
        labels,
        size: bytes.length,
        sequence: index ? undefined : sequence,
      };
      if (inline) head.inline = Object.assign(row, { batch: bytes.slice() });
      else store.rows.insert(head.box, row, bytes);
      this.#add(row, false);
      return row;
    });
    this.#tail = (this.#tail as number) + rows.length;
    if (inline || this.#tail >= TAIL_ROWS) this.#save();
    return rows;
  }

  /** Brings the head's row up to date, unless the last append has done so. */
  saveTail(): void {
    if (this.#tail) this.#save();
  }

  #save(): void {
    const { box, producers } = this.head;
    this.store.db.transaction(() => {
      this.store.producers.spill(box, producers);
      this.#owner.save();
    });
    this.#tail = 0;
  }

  /** The batches that hold any number above `after` and up to `until`. It reads as it is asked. */
  *scan(after: number, until = Infinity): Generator<BatchRow, void> {
    const { box, inline, count } = this.saved;
    if (!count && this.#tail === 0) return;
    const end = Math.min(until, this.end.last);
    let rows = inline && inline.last > after ? [inline] : [];
    // Batches may be large, so that one is enough, or small, so that many are needed.
    for (let limit = 1, seq = after; ; limit = Math.min(4 * limit, MAX_ROWS_PER_QUERY)) {
      for (const row of rows) {
        if (row.first > end) return;
        seq = row.last;
        yield row;
      }
      if (seq >= end) return;
      rows =
        seq >= this.#latest.after
          ? this.#latest.rows.filter(({ last }) => last > seq)
          : this.store.rows.after(box, seq, Math.min(limit, end - seq));
      if (!rows.length) return;
    }
  }

  contents(row: BatchRow): Bytes {
    this.store.db.meter.headers(row.count);
    const batch = this.store.rows.read(this.saved.box, row);
    if (!batch) throw new Error("A batch vanished from the log");
    return batch;
  }

  /** The numbers of the messages that a batch still has. */
  keptIn(row: BatchRow): Range[] {
    const stored: Range[] = isWhole(row)
      ? [spanOf(row)]
      : runsOf(this.contents(row), row.first, [spanOf(row)]).map(({ first, last }) => [
          first,
          last,
        ]);
    return subtract(stored, this.saved.removed);
  }

  /**
   * Removes these messages, and their part of a gap. With `erase`, their data leaves storage at once.
   * Gives those that are left for another call, if it is more than one slice of work.
   */
  remove(given: Range[], erase = false): Range[] {
    const { head, store } = this;
    const ranges = within(merge(given), [1, head.last]);
    const isSpent = store.db.meter.startSlice();
    return this.#change(() => {
      head.trimmed = coarsen(subtract(head.trimmed, ranges), MAX_TRIMMED_RANGES);
      let done = 0;
      for (const [first, last] of ranges) {
        if (last <= done) continue;
        for (const row of this.scan(Math.max(done, first - 1), last)) {
          if (done && isSpent()) return within(ranges, [done + 1, Infinity]);
          store.db.meter.items(ranges.length / 16);
          this.#takeOut(row, within(ranges, spanOf(row)), erase);
          done = row.last;
        }
      }
      return [];
    });
  }

  /** Drops batches from the beginning, for as long as `goes` holds. False if one slice was not enough. */
  trim(goes: (row: BatchRow) => boolean): boolean {
    const { head, store } = this;
    const isSpent = store.db.meter.startSlice();
    return this.#change(() => {
      for (const row of this.scan(0)) {
        if (!goes(row)) break;
        if (isSpent()) return false;
        head.trimmed = coarsen(merge([...head.trimmed, ...this.keptIn(row)]), MAX_TRIMMED_RANGES);
        head.trimmedAt = row.at;
        this.#replace(row, undefined);
      }
      return true;
    });
  }

  /** Drops what has outlived its time. */
  expire(): boolean {
    const expiredAt = this.store.db.host.now() - this.store.ttlMs;
    return (this.head.oldestAt ?? Infinity) > expiredAt || this.trim(({ at }) => at <= expiredAt);
  }

  /** Runs `work` in a transaction, and saves the head if that has changed anything. */
  #change<Result>(work: () => Result): Result {
    const { head } = this;
    const summary = (): string => `${head.count} ${head.removed} ${head.trimmed}`;
    const [before, count] = [summary(), head.count];
    return this.store.db.transaction(() => {
      const result = work();
      while (head.removed.length > MAX_REMOVED_RANGES) {
        const [row] = this.scan((head.removed[0] as Range)[0] - 1);
        this.#rewrite(row as BatchRow);
      }
      if (head.count !== count)
        head.oldestAt = head.count ? (this.scan(0).next().value as BatchRow).at : null;
      if (summary() !== before) this.#save();
      return result;
    });
  }

  #takeOut(row: BatchRow, ranges: Range[], erase: boolean): void {
    const { head } = this;
    const gone = merge([...within(head.removed, spanOf(row)), ...ranges]);
    // All of a batch at once is the common case, and needs no look at its contents.
    const runs =
      countOf(gone) > row.last - row.first
        ? undefined
        : runsOf(this.contents(row), row.first, gone);
    const removed = runs?.map(({ first, last }): Range => [first, last]) ?? [];
    if (!runs || countOf(removed) === row.count) {
      this.#replace(row, undefined);
      return;
    }
    head.removed = merge([...head.removed, ...removed]);
    const size = runs.reduce((sum, { start, end }) => sum + end - start, 0);
    if (size && (erase || size >= row.size * REWRITE_AT)) this.#rewrite(row);
  }

  #rewrite(row: BatchRow): void {
    const { bytes, ...left } = without(this.contents(row), row.first, this.head.removed);
    const small = bytes.length <= SMALL_BATCH_BYTES ? bytes.slice() : undefined;
    this.#replace(row, { ...row, ...left, size: bytes.length, batch: small }, bytes);
  }

  /** Puts what is left of a batch, if anything is, in its place. */
  #replace(row: BatchRow, rest: BatchRow | undefined, bytes?: Bytes): void {
    const { head, store } = this;
    if (head.inline?.last === row.last) head.inline = rest;
    else if (rest && bytes) store.rows.rewrite(head.box, row, rest, bytes);
    else store.rows.delete(head.box, row);
    this.#latest.rows = this.#latest.rows.flatMap((each) =>
      each.last === row.last ? (rest ?? []) : each,
    );
    head.removed = subtract(head.removed, [spanOf(row)]);
    if (rest) this.#count(rest, 1, false);
    this.#count(row, -1, false);
  }

  #add(row: BatchRow, again: boolean): void {
    const head = this.saved;
    const latest = this.#latest;
    latest.after = Math.min(latest.after, head.last);
    if (latest.rows.push(row) > TAIL_ROWS) latest.after = (latest.rows.shift() as BatchRow).last;
    head.last = row.last;
    head.lastAt = row.at;
    head.oldestAt ??= row.at;
    if (row.sequence) this.store.producers.note(head.box, head.producers, row, row.sequence);
    this.#count(row, 1, again);
  }

  #count(row: BatchRow, sign: 1 | -1, again: boolean): void {
    this.saved.count += sign * row.count;
    this.saved.bytes += sign * row.charge;
    this.#owner.counted?.(row, sign, again);
  }
}
