/**
 * The `mail` table: one row for each batch. A row's key is its mailbox's number above the 43 bits
 * of its last message's number, so the table itself is in delivery order and needs no index.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Weight } from "./batches.ts";
import type { Store, Table } from "./store.ts";

/** A row, without its contents. */
export interface Entry extends Weight {
  first: number;
  last: number;
  sender: string;
  at: number;
}

// The arithmetic is SQLite's, because a key has more bits than a JavaScript number.
const KEY = "((? << 43) | ?)";
const MAX_SEQ = 2 ** 43 - 1;

/** Null stands for a batch of plain mail, which most are. */
const encodeLabels = ({ labels }: Weight): string | null =>
  labels.length === 1 && labels[0]?.[0] === "" ? null : JSON.stringify(labels);

export class Log {
  readonly #table: Table;

  constructor(store: Store) {
    this.#table = store.table("mail");
  }

  insert(box: number, entry: Entry, batch: Bytes): void {
    const { first, last, sender, at, charge, count } = entry;
    const sql = `INSERT INTO mail (key, first, last, sender, at, charge, batch, count, labels)
      VALUES (${KEY}, ?, ?, ?, ?, ?, ?, ?, ?)`;
    const labels = encodeLabels(entry);
    this.#table.write(sql, box, last, first, last, sender, at, charge, batch, count, labels);
  }

  /** The first batch that holds a number above `seq`. */
  after(box: number, seq: number): Entry | undefined {
    const sql = `SELECT first, last, sender, at, charge, count, labels FROM mail
      WHERE key > ${KEY} AND key <= ${KEY} ORDER BY key LIMIT 1`;
    type Row = Omit<Entry, "labels"> & { labels: string | null };
    const [row] = this.#table.read<Row>(sql, box, seq, box, MAX_SEQ);
    return row && { ...row, labels: row.labels ? JSON.parse(row.labels) : [["", row.charge]] };
  }

  contents(box: number, entry: Entry): Bytes {
    const sql = `SELECT batch FROM mail WHERE key = ${KEY}`;
    const [row] = this.#table.read<{ batch: ArrayBuffer }>(sql, box, entry.last);
    if (!row) throw new Error("A batch vanished from the log");
    return new Uint8Array(row.batch);
  }

  /** Puts what is left of a batch in its place. */
  rewrite(box: number, old: Entry, rest: Entry, batch: Bytes): void {
    const sql = `UPDATE mail SET key = ${KEY}, first = ?, last = ?, charge = ?, count = ?,
      labels = ?, batch = ? WHERE key = ${KEY}`;
    const { first, last, charge, count } = rest;
    const values = [first, last, charge, count, encodeLabels(rest), batch];
    this.#table.write(sql, box, last, ...values, box, old.last);
  }

  remove(box: number, entry: Entry): void {
    this.#table.write(`DELETE FROM mail WHERE key = ${KEY}`, box, entry.last);
  }
}
