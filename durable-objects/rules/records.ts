/** The `records` table: JSON values by key, for state that is not mail. Each expires, or never does. */
import { SignalboxError } from "../../protocol/errors.ts";
import type { Store, Table } from "./store.ts";

/** What each record costs beyond its text, so that small ones are not free. */
const RECORD_CHARGE = 64;
const PURGED_AT_ONCE = 500;
const LIVING = "(expires IS NULL OR expires > ?)";
/** A range of the primary key, where LIKE would read the whole table. UTF-8 has no byte 0xff. */
const UNDER = "key >= ? AND key < ? || CAST(x'ff' AS TEXT)";

export class Records {
  readonly #store: Store;
  readonly #table: Table;
  readonly #maxBytes: number;

  constructor(store: Store, maxBytes: number) {
    this.#store = store;
    this.#table = store.table("records");
    this.#maxBytes = maxBytes;
  }

  get<Value>(key: string): Value | undefined {
    const sql = `SELECT value FROM records WHERE key = ? AND ${LIVING}`;
    const [row] = this.#table.read<{ value: string }>(sql, key, this.#store.host.now());
    return row && JSON.parse(row.value);
  }

  /** The values whose keys start with `prefix`, in the order in which they were first put. */
  list<Value>(prefix: string): Value[] {
    const sql = `SELECT value FROM records WHERE ${UNDER} AND ${LIVING} ORDER BY place`;
    return this.#table
      .read<{ value: string }>(sql, prefix, prefix, this.#store.host.now())
      .map(({ value }) => JSON.parse(value));
  }

  /** This reads all under the prefix, so it is for a series that its dialect keeps short. */
  measure(prefix: string): { count: number; bytes: number } {
    const sql = `SELECT COUNT(*) AS count, TOTAL(size) AS bytes FROM records WHERE ${UNDER} AND ${LIVING}`;
    const now = this.#store.host.now();
    const [row] = this.#table.read<{ count: number; bytes: number }>(sql, prefix, prefix, now);
    return row ?? { count: 0, bytes: 0 };
  }

  /** With a `series`, `list` of that prefix gives it after those that are there now. */
  put(key: string, value: unknown, expires?: number, series?: string): void {
    const text = JSON.stringify(value);
    const size = key.length + text.length + RECORD_CHARGE;
    const fits = (): boolean => this.#store.state.records.bytes + size <= this.#maxBytes;
    if (!fits()) this.purge();
    if (!fits()) {
      const message = "Too much is stored (MAX_ROOM_BYTES). Try again later";
      throw new SignalboxError("mailbox_full", message);
    }
    const soonest = expires !== undefined && expires < this.due();
    const replaced = this.#sizeOf(key);
    this.#store.transaction(() => {
      this.#table.write(
        `INSERT INTO records (key, place, expires, size, value) VALUES (?, ?, ?, ?, ?)
         ON CONFLICT DO UPDATE SET expires = excluded.expires, size = excluded.size, value = excluded.value`,
        key,
        series === undefined ? 0 : this.#lastPlace(series) + 1,
        expires ?? null,
        size,
        text,
      );
      this.#count(replaced ? 0 : 1, size - replaced);
    });
    if (soonest) this.#store.wakeBy(expires);
  }

  delete(key: string): void {
    const size = this.#sizeOf(key);
    if (!size) return;
    this.#store.transaction(() => {
      this.#table.write("DELETE FROM records WHERE key = ?", key);
      this.#count(-1, -size);
    });
  }

  /** Deletes some of what has expired, and says whether that was all. */
  purge(): boolean {
    const sql = "SELECT key FROM records WHERE expires <= ? LIMIT ?";
    const expired = this.#table.read<{ key: string }>(sql, this.#store.host.now(), PURGED_AT_ONCE);
    this.#store.transaction(() => {
      for (const { key } of expired) this.delete(key);
    });
    return expired.length < PURGED_AT_ONCE;
  }

  /** The earliest expiry. */
  due(): number {
    const sql = "SELECT MIN(expires) AS due FROM records";
    return this.#table.read<{ due: number | null }>(sql)[0]?.due ?? Infinity;
  }

  #lastPlace(series: string): number {
    const sql = `SELECT MAX(place) AS place FROM records WHERE ${UNDER}`;
    return this.#table.read<{ place: number | null }>(sql, series, series)[0]?.place ?? 0;
  }

  #sizeOf(key: string): number {
    const sql = "SELECT size FROM records WHERE key = ?";
    return this.#table.read<{ size: number }>(sql, key)[0]?.size ?? 0;
  }

  #count(records: number, size: number): void {
    const { count, bytes } = this.#store.state.records;
    this.#store.update({ records: { count: count + records, bytes: bytes + size } });
  }
}
