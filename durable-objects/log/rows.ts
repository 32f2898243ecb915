/**
 * A table of batches, one to a row, for any number of logs. A row's key is its log's box above the 43
 * bits of its last message's number, so the table itself is in order and needs no index.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import { batchCache } from "./batch-cache.ts";
import type { Weight } from "./batches.ts";
import type { Database, Table } from "./database.ts";

/** Who a batch is from. */
export interface Sender {
  id: string;
  user?: string | undefined;
  /** Whom it was admitted as, if neither of those says so. Only an erasure goes by it. */
  sub?: string | undefined;
}

/** Where a batch stands among those of its producer, which is one running client of a sender. */
export interface Sequence {
  client: string;
  n: number;
  /** The batch that must be stored before it. */
  prev?: number | undefined;
}

export interface BatchRow extends Weight {
  first: number;
  last: number;
  sender: string;
  user?: string | undefined;
  sub?: string | undefined;
  at: number;
  sequence?: Sequence | undefined;
  /** The batch's length. The batch itself is here only if it is small. */
  size: number;
  batch?: Bytes | undefined;
}

export const SMALL_BATCH_BYTES = 2048;

/** Whether no message has been taken from between its others. */
export const isWhole = ({ first, last, count }: BatchRow): boolean => count === last - first + 1;

// The arithmetic is SQLite's, because a key has more bits than a JavaScript number.
const KEY = "((? << 43) | ?)";
const MAX_SEQ = 2 ** 43 - 1;

/** Null stands for a batch of plain mail, which most are. */
const encodeLabels = ({ labels }: Weight): string | null =>
  labels.length === 1 && labels[0]?.[0] === "" ? null : JSON.stringify(labels);

type Stored = Omit<BatchRow, "labels" | "user" | "sub" | "sequence" | "batch"> & {
  labels: string | null;
  more: string | null;
  batch: ArrayBuffer | null;
};

function decode({ labels, more, batch, ...row }: Stored): BatchRow {
  const { user, sub, receipt } = more ? JSON.parse(more) : ({} as Record<string, undefined>);
  return Object.assign(row, {
    labels: labels ? JSON.parse(labels) : [["", row.charge]],
    user,
    sub,
    sequence: receipt,
    batch: batch ? new Uint8Array(batch) : undefined,
  });
}

export class Rows {
  readonly #db: Database;
  readonly #name: string;
  readonly #table: Table;

  constructor(db: Database, name: string) {
    this.#db = db;
    this.#name = name;
    this.#table = db.table(name);
  }

  insert(box: number, row: BatchRow, batch: Bytes): void {
    const { first, last, sender, at, charge, count, user, sub, sequence } = row;
    const sql = `INSERT INTO ${this.#name} (key, first, last, sender, at, charge, count, labels, more, batch)
      VALUES (${KEY}, ?, ?, ?, ?, ?, ?, ?, ?, ?)`;
    const more = user || sub || sequence ? JSON.stringify({ user, sub, receipt: sequence }) : null;
    const values = [first, last, sender, at, charge, count, encodeLabels(row), more, batch];
    this.#table.write(sql, box, last, ...values);
    // A copy, since a view would keep all of the packet that it came in.
    batchCache.put(this.#cacheKey(box, row), batch.slice());
  }

  /** The first batches that hold a number above `seq`. */
  after(box: number, seq: number, limit: number): BatchRow[] {
    return this.#select("ASC", box, seq, MAX_SEQ, limit);
  }

  /** The last batches that hold no number above `seq`, the latest first. */
  upTo(box: number, seq: number, limit: number): BatchRow[] {
    return this.#select("DESC", box, 0, Math.min(seq, MAX_SEQ), limit);
  }

  /** Some of a batch's bytes, or all. Undefined if the row has since been changed or deleted. */
  read(box: number, row: BatchRow, start = 0, end = row.size): Bytes | undefined {
    if (row.batch) return row.batch.subarray(start, end);
    const key = this.#cacheKey(box, row);
    const known = batchCache.batches.get(key);
    if (known) return known.subarray(start, end);
    const sql = `SELECT substr(batch, ?, ?) AS bytes FROM ${this.#name}
      WHERE key = ${KEY} AND count = ? AND at = ?`;
    const values = [start + 1, end - start, box, row.last, row.count, row.at];
    const [found] = this.#table.read<{ bytes: ArrayBuffer }>(sql, ...values);
    // SQLite reads all of a blob, whatever part is asked for.
    this.#db.meter.message(row.size / 2);
    const bytes = found && new Uint8Array(found.bytes);
    return bytes?.length === row.size ? batchCache.put(key, bytes) : bytes;
  }

  /** Puts what is left of a batch in its place. */
  rewrite(box: number, old: BatchRow, rest: BatchRow, batch: Bytes): void {
    const sql = `UPDATE ${this.#name} SET key = ${KEY}, first = ?, last = ?, charge = ?, count = ?,
      labels = ?, batch = ? WHERE key = ${KEY}`;
    const { first, last, charge, count } = rest;
    const values = [first, last, charge, count, encodeLabels(rest), batch];
    this.#table.write(sql, box, last, ...values, box, old.last);
    batchCache.delete(this.#cacheKey(box, old));
  }

  delete(box: number, row: BatchRow): void {
    this.#table.write(`DELETE FROM ${this.#name} WHERE key = ${KEY}`, box, row.last);
    this.#db.meter.message(row.size / 4);
    batchCache.delete(this.#cacheKey(box, row));
  }

  #cacheKey(box: number, { last, count, at }: BatchRow): string {
    return `${this.#db.generation} ${this.#name} ${box} ${last} ${count} ${at}`;
  }

  #select(order: string, box: number, above: number, upTo: number, limit: number): BatchRow[] {
    const sql = `SELECT first, last, sender, at, charge, count, labels, more, length(batch) AS size,
      CASE WHEN length(batch) <= ${SMALL_BATCH_BYTES} THEN batch END AS batch FROM ${this.#name}
      WHERE key > ${KEY} AND key <= ${KEY} ORDER BY key ${order} LIMIT ?`;
    return this.#table.read<Stored>(sql, box, above, box, upTo, limit).map(decode);
  }
}
