/** The `records` table: JSON values by key, for state that is not mail. Each expires, or never does. */
import { SignalboxError } from "../../protocol/errors.ts";
import type { Store } from "./store.ts";

/** What each record costs beyond its text, so that small ones are not free. */
const RECORD_CHARGE = 64;
const LIVING = "(expires IS NULL OR expires > ?)";
/** A range of the primary key, where LIKE would read the whole table. UTF-8 has no byte 0xff. */
const UNDER = "key >= ? AND key < ? || CAST(x'ff' AS TEXT)";

interface Totals {
  bytes: number;
  /** The earliest expiry, for which the alarm is set. */
  due: number;
}

export class Records {
  readonly #store: Store;
  readonly #now: () => number;
  readonly #maxBytes: number;
  #totals: Totals | undefined;

  constructor(store: Store, now: () => number, maxBytes: number) {
    this.#store = store;
    this.#now = now;
    this.#maxBytes = maxBytes;
  }

  get<Value>(key: string): Value | undefined {
    const sql = `SELECT value FROM records WHERE key = ? AND ${LIVING}`;
    const [row] = this.#store.read<{ value: string }>(sql, key, this.#now());
    return row && JSON.parse(row.value);
  }

  /** The values whose keys start with `prefix`, in the order in which they were first put. */
  list<Value>(prefix: string): Value[] {
    const sql = `SELECT value FROM records WHERE ${UNDER} AND ${LIVING} ORDER BY place`;
    return this.#store
      .read<{ value: string }>(sql, prefix, prefix, this.#now())
      .map(({ value }) => JSON.parse(value));
  }

  measure(prefix = ""): { count: number; bytes: number } {
    const sql = `SELECT COUNT(*) AS count, TOTAL(size) AS bytes FROM records WHERE ${UNDER} AND ${LIVING}`;
    const [row] = this.#store.read<{ count: number; bytes: number }>(
      sql,
      prefix,
      prefix,
      this.#now(),
    );
    return row ?? { count: 0, bytes: 0 };
  }

  /** With a `series`, `list` of that prefix gives it after those that are there now. */
  put(key: string, value: unknown, expires?: number, series = key): void {
    const text = JSON.stringify(value);
    const size = key.length + text.length + RECORD_CHARGE;
    if (this.#load().bytes + size > this.#maxBytes) this.purge();
    const totals = this.#load();
    if (totals.bytes + size > this.#maxBytes) {
      throw new SignalboxError(
        "mailbox_full",
        "Too much is stored (MAX_ROOM_BYTES). Try again later",
      );
    }
    this.#store.write(
      `INSERT INTO records (key, place, expires, size, value)
       VALUES (?, (SELECT IFNULL(MAX(place), 0) + 1 FROM records WHERE ${UNDER}), ?, ?, ?)
       ON CONFLICT DO UPDATE SET expires = excluded.expires, size = excluded.size, value = excluded.value`,
      key,
      series,
      series,
      expires ?? null,
      size,
      text,
    );
    // An upper bound, which `purge` makes exact before anything is refused.
    totals.bytes += size;
    if (expires === undefined || expires >= totals.due) return;
    totals.due = expires;
    this.#store.wakeAt(expires);
  }

  delete(key: string): void {
    this.#store.write("DELETE FROM records WHERE key = ?", key);
  }

  /** Deletes what has expired, and gives what is left. */
  purge(): Totals {
    const now = this.#now();
    if (this.#load().due <= now) this.#store.write("DELETE FROM records WHERE expires <= ?", now);
    this.#totals = undefined;
    return this.#load();
  }

  #load(): Totals {
    if (!this.#totals) {
      const sql = "SELECT TOTAL(size) AS bytes, MIN(expires) AS due FROM records";
      const [row] = this.#store.read<{ bytes: number; due: number | null }>(sql);
      this.#totals = { bytes: row?.bytes ?? 0, due: row?.due ?? Infinity };
    }
    return this.#totals;
  }
}
