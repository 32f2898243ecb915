/**
 * The `mail` table: one row for each batch. A row's key is its mailbox's number above the 43 bits
 * of its last message's number, so the table itself is in delivery order and needs no index.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import type { Batch } from "./batches.ts";
import type { Store } from "./store.ts";

export interface Entry {
  first: number;
  last: number;
  sender: string;
  at: number;
  charge: number;
}

// The arithmetic is SQLite's, because a key has more bits than a JavaScript number.
const KEY = "((? << 43) | ?)";
const MAX_SEQ = 2 ** 43 - 1;

/** The SQL condition for the rows of the mailbox whose number is the expression `box`. */
export const inBox = (box: string): string =>
  `mail.key BETWEEN (${box} << 43) AND ((${box} << 43) | ${MAX_SEQ})`;

export class Log {
  readonly #store: Store;

  constructor(store: Store) {
    this.#store = store;
  }

  insert(box: number, { first, last, sender, at, charge }: Entry, batch: Bytes): void {
    const sql = `INSERT INTO mail (key, first, last, sender, at, charge, batch, count)
      VALUES (${KEY}, ?, ?, ?, ?, ?, ?, ?)`;
    this.#store.write(sql, box, last, first, last, sender, at, charge, batch, last - first + 1);
  }

  /** The first batch that holds a number above `seq`, without its contents. */
  after(box: number, seq: number): Entry | undefined {
    const sql = `SELECT first, last, sender, at, charge FROM mail
      WHERE key > ${KEY} AND key <= ${KEY} ORDER BY key LIMIT 1`;
    return this.#store.read<Entry>(sql, box, seq, box, MAX_SEQ)[0];
  }

  contents(box: number, entry: Entry): Bytes {
    const sql = `SELECT batch FROM mail WHERE key = ${KEY}`;
    const [row] = this.#store.read<{ batch: ArrayBuffer }>(sql, box, entry.last);
    if (!row) throw new Error("A batch vanished from the log");
    return new Uint8Array(row.batch);
  }

  rewrite(box: number, entry: Entry, { bytes, charge, count }: Batch): void {
    const sql = `UPDATE mail SET batch = ?, charge = ?, count = ? WHERE key = ${KEY}`;
    this.#store.write(sql, bytes, charge, count, box, entry.last);
  }

  remove(box: number, entry: Entry): void {
    this.#store.write(`DELETE FROM mail WHERE key = ${KEY}`, box, entry.last);
  }

  /** This reads the whole backlog. */
  totals(): Statistics["mail"] {
    const sql =
      "SELECT TOTAL(count) AS messages, TOTAL(charge) AS bytes, MIN(at) AS oldest FROM mail";
    return this.#store.read<Statistics["mail"]>(sql)[0] ?? { messages: 0, bytes: 0, oldest: null };
  }

  /** What each sender has in each mailbox. This reads the whole backlog. */
  charges(): { box: number; sender: string; held: number }[] {
    return this.#store.read(
      "SELECT key >> 43 AS box, sender, SUM(charge) AS held FROM mail GROUP BY 1, 2",
    );
  }
}
