/**
 * A table of numbered logs, `mail` or `entries`: one row for each batch. A row's key is its log's box
 * above the 43 bits of its last message's number, so the table itself is in order and needs no index.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import { type CheckedBatch, cut, type Weight } from "./batches.ts";
import type { Store, Table } from "./store.ts";

/** A row, without its contents. */
export interface Entry extends Weight {
  first: number;
  last: number;
  sender: string;
  user?: string | undefined;
  at: number;
  /** In a feed, whose own row is not written for each batch. */
  receipt?: Receipt | undefined;
}

/** Whether no message has been taken from between its others. */
export const isWhole = ({ first, last, count }: Entry): boolean => count === last - first + 1;

/** Where a batch stands among those of its client. */
export interface Receipt {
  client: string;
  n: number;
  prev?: number | undefined;
}

/** Who a batch is from. */
export interface Sender {
  id: string;
  user?: string | undefined;
}

/** More than our client puts in a batch. It bounds what taking a message out makes the room rewrite. */
const MESSAGES_PER_ROW = 8192;

/** The rows that a batch makes at the end of a log. */
export function rowsOf(
  batch: CheckedBatch,
  from: Sender,
  after: number,
  at: number,
): [Entry, Bytes][] {
  let last = after;
  return cut(batch, MESSAGES_PER_ROW).map(({ bytes, ...weight }) => {
    const first = last + 1;
    last += weight.count;
    return [{ ...weight, first, last, sender: from.id, user: from.user, at }, bytes];
  });
}

// The arithmetic is SQLite's, because a key has more bits than a JavaScript number.
const KEY = "((? << 43) | ?)";
const MAX_SEQ = 2 ** 43 - 1;

/** Null stands for a batch of plain mail, which most are. */
const encodeLabels = ({ labels }: Weight): string | null =>
  labels.length === 1 && labels[0]?.[0] === "" ? null : JSON.stringify(labels);

type Row = Omit<Entry, "labels" | "user" | "receipt"> & Record<"labels" | "more", string | null>;

export class Log {
  readonly #name: string;
  readonly #table: Table;

  constructor(store: Store, name: "mail" | "entries") {
    this.#name = name;
    this.#table = store.table(name);
  }

  insert(box: number, entry: Entry, batch: Bytes): void {
    const { first, last, sender, at, charge, count, user, receipt } = entry;
    const sql = `INSERT INTO ${this.#name} (key, first, last, sender, at, charge, batch, count, labels, more)
      VALUES (${KEY}, ?, ?, ?, ?, ?, ?, ?, ?, ?)`;
    const more = user || receipt ? JSON.stringify({ user, receipt }) : null;
    const values = [first, last, sender, at, charge, batch, count, encodeLabels(entry), more];
    this.#table.write(sql, box, last, ...values);
  }

  /** The first batch that holds a number above `seq`. */
  after(box: number, seq: number): Entry | undefined {
    return this.#select(box, seq, MAX_SEQ, "ASC");
  }

  /** The last batch that holds no number above `seq`. */
  upTo(box: number, seq = MAX_SEQ): Entry | undefined {
    return this.#select(box, 0, seq, "DESC");
  }

  contents(box: number, entry: Entry): Bytes {
    const sql = `SELECT batch FROM ${this.#name} WHERE key = ${KEY}`;
    const [row] = this.#table.read<{ batch: ArrayBuffer }>(sql, box, entry.last);
    if (!row) throw new Error("A batch vanished from the log");
    return new Uint8Array(row.batch);
  }

  /** Puts what is left of a batch in its place. */
  rewrite(box: number, old: Entry, rest: Entry, batch: Bytes): void {
    const sql = `UPDATE ${this.#name} SET key = ${KEY}, first = ?, last = ?, charge = ?, count = ?,
      labels = ?, batch = ? WHERE key = ${KEY}`;
    const { first, last, charge, count } = rest;
    const values = [first, last, charge, count, encodeLabels(rest), batch];
    this.#table.write(sql, box, last, ...values, box, old.last);
  }

  remove(box: number, entry: Entry): void {
    this.#table.write(`DELETE FROM ${this.#name} WHERE key = ${KEY}`, box, entry.last);
  }

  #select(box: number, above: number, upTo: number, order: "ASC" | "DESC"): Entry | undefined {
    const sql = `SELECT first, last, sender, at, charge, count, labels, more FROM ${this.#name}
      WHERE key > ${KEY} AND key <= ${KEY} ORDER BY key ${order} LIMIT 1`;
    const [row] = this.#table.read<Row>(sql, box, above, box, upTo);
    if (!row) return undefined;
    const { labels, more, ...entry } = row;
    const shares = labels ? JSON.parse(labels) : [["", row.charge]];
    return { ...entry, labels: shares, ...(more && JSON.parse(more)) };
  }
}
