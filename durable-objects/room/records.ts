/** The `records` table: JSON values by key, for state that is no log. Each expires, or never does. */
import { SignalboxError } from "../../protocol/errors.ts";
import type { Field, Table } from "../log/database.ts";
import type { Outlook, Scheduler } from "./scheduler.ts";
import type { RoomDatabase, RoomState } from "./tables.ts";

/** With no `value`, the record is deleted. */
export interface RecordChange {
  key: string;
  value?: unknown;
  expires?: number | undefined;
  /** A prefix of the key, whose `list` then gives it after those that are there now. */
  series?: string | undefined;
}

/** What each record costs beyond its text, so that small ones are not free. */
const RECORD_CHARGE = 64;
const PURGED_AT_ONCE = 500;
const PURGE_GAP_MS = 60_000;
const LIVING = "(expires IS NULL OR expires > ?)";
/** A range of the primary key, where LIKE would read the whole table. UTF-8 has no byte 0xff. */
const UNDER = "key >= ? AND key < ? || CAST(x'ff' AS TEXT)";

export class Records {
  readonly #db: RoomDatabase;
  readonly #table: Table;
  readonly #counts: Field<RoomState["records"]>;
  readonly #scheduler: Scheduler;

  constructor(db: RoomDatabase, scheduler: Scheduler) {
    this.#db = db;
    this.#table = db.table("records");
    this.#counts = db.field("records");
    this.#scheduler = scheduler;
    scheduler.add(() => this.#expire());
  }

  get<Value>(key: string): Value | undefined {
    const sql = `SELECT value FROM records WHERE key = ? AND ${LIVING}`;
    const [row] = this.#table.read<{ value: string }>(sql, key, this.#db.host.now());
    return row && JSON.parse(row.value);
  }

  /** The values whose keys start with `prefix`, in order. It is for a series that is kept short. */
  list<Value>(prefix: string): Value[] {
    const sql = `SELECT value FROM records WHERE ${UNDER} AND ${LIVING} ORDER BY place`;
    return this.#table
      .read<{ value: string }>(sql, prefix, prefix, this.#db.host.now())
      .map(({ value }) => JSON.parse(value));
  }

  /** For a dialect's own records. They share the room's limit for mail. */
  commit(changes: RecordChange[], maxBytes: number): void {
    this.#db.transaction(() => {
      if (this.apply(changes) <= maxBytes) return;
      throw new SignalboxError(
        "mailbox_full",
        "Too much is stored (MAX_ROOM_BYTES). Try again later",
      );
    });
    this.#scheduler.wakeBy(Math.min(...changes.map(({ expires = Infinity }) => expires)));
  }

  /** Call it within a transaction, and have the alarm set for the earliest expiry. Gives the bytes of all. */
  apply(changes: RecordChange[]): number {
    // What has expired goes faster than new ones come, with no alarm.
    this.#purge(2 * changes.length);
    for (const { key, value, expires = null, series } of changes) {
      const sql = "DELETE FROM records WHERE key = ? RETURNING size, place";
      const [old] = this.#table.write<{ size: number; place: number }>(sql, key);
      if (old) this.#count(-1, -old.size);
      if (value === undefined) continue;
      const text = JSON.stringify(value);
      const size = key.length + text.length + RECORD_CHARGE;
      const place = old?.place ?? (series === undefined ? 0 : this.#lastPlace(series) + 1);
      const insert =
        "INSERT INTO records (key, place, expires, size, value) VALUES (?, ?, ?, ?, ?)";
      this.#table.write(insert, key, place, expires, size, text);
      this.#count(1, size);
    }
    return this.#counts.get().bytes;
  }

  #expire(): Outlook {
    const now = this.#db.host.now();
    const finished = this.#db.transaction(() => this.#purge(PURGED_AT_ONCE));
    const [row] = this.#table.read<{ due: number | null }>(
      "SELECT MIN(expires) AS due FROM records",
    );
    const due = finished ? Math.max(row?.due ?? Infinity, now + PURGE_GAP_MS) : now;
    return { due, keepsRoom: this.#counts.get().count > 0 };
  }

  /** Deletes some of what has expired, and says whether that was all. */
  #purge(most: number): boolean {
    if (!this.#counts.get().count) return true;
    const sql = `DELETE FROM records WHERE key IN (SELECT key FROM records WHERE expires <= ? LIMIT ?)
      RETURNING size`;
    const purged = this.#table.write<{ size: number }>(sql, this.#db.host.now(), most);
    for (const { size } of purged) this.#count(-1, -size);
    return purged.length < most;
  }

  #lastPlace(series: string): number {
    const sql = `SELECT MAX(place) AS place FROM records WHERE ${UNDER}`;
    return this.#table.read<{ place: number | null }>(sql, series, series)[0]?.place ?? 0;
  }

  #count(records: number, size: number): void {
    const { count, bytes } = this.#counts.get();
    this.#counts.update({ count: count + records, bytes: bytes + size });
  }
}
