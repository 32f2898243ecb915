/** A room's tables, and the way from each released version of them to the next. */

export type SqlValue = string | number | Uint8Array | null;

/** What a room needs of the platform. The simulation supplies its own. */
export interface Host {
  now(): number;
  /** Runs one statement. Blobs come back as `ArrayBuffer` or `Uint8Array`. */
  query<Row>(sql: string, ...values: SqlValue[]): Row[];
  transaction(work: () => void): void;
  setAlarm(time: number): void;
}

/**
 * Entry `i` takes the tables from version `i` to `i + 1`. A released entry never changes: a change
 * to the tables is a new entry. There are no indexes, since each entry in one is billed as a row.
 */
const MIGRATIONS: string[][] = [
  [
    `CREATE TABLE members (
      id TEXT PRIMARY KEY, box INTEGER NOT NULL, life TEXT NOT NULL, last INTEGER NOT NULL,
      lost TEXT NOT NULL, reader INTEGER NOT NULL, stale INTEGER NOT NULL, client TEXT,
      online INTEGER NOT NULL, seen INTEGER NOT NULL, meta BLOB
    ) WITHOUT ROWID`,
    `CREATE TABLE lanes (
      box INTEGER NOT NULL, sender TEXT NOT NULL, client TEXT, n INTEGER NOT NULL,
      last INTEGER NOT NULL, held INTEGER NOT NULL, at INTEGER NOT NULL, PRIMARY KEY (box, sender)
    ) WITHOUT ROWID`,
    `CREATE TABLE mail (
      key INTEGER PRIMARY KEY, first INTEGER NOT NULL, last INTEGER NOT NULL, sender TEXT NOT NULL,
      at INTEGER NOT NULL, charge INTEGER NOT NULL, count INTEGER NOT NULL, batch BLOB NOT NULL
    )`,
    `CREATE TABLE records (
      key TEXT PRIMARY KEY, place INTEGER NOT NULL, expires INTEGER, size INTEGER NOT NULL,
      value TEXT NOT NULL
    ) WITHOUT ROWID`,
  ],
];

/** The database of one room. It has no tables, and so costs nothing, until something is written. */
export class Store {
  readonly #host: Host;
  readonly #firstAlarmMs: number;
  #exists = false;

  constructor(host: Host, firstAlarmMs: number) {
    this.#host = host;
    this.#firstAlarmMs = firstAlarmMs;
    if (host.query("SELECT 1 FROM sqlite_master WHERE name = 'version'").length) {
      const [row] = host.query<{ version: number }>("SELECT version FROM version");
      this.#migrate(row?.version ?? 0);
    }
  }

  read<Row>(sql: string, ...values: SqlValue[]): Row[] {
    return this.#exists ? this.#host.query<Row>(sql, ...values) : [];
  }

  write(sql: string, ...values: SqlValue[]): void {
    this.#create();
    this.#host.query(sql, ...values);
  }

  transaction(work: () => void): void {
    this.#create();
    this.#host.transaction(work);
  }

  /** Moves the alarm. Whenever it runs, it sets itself for what is due next. */
  wakeAt(time: number): void {
    this.#host.setAlarm(time);
  }

  #create(): void {
    if (this.#exists) return;
    this.#migrate(0);
    // From here on there is always one alarm, so that no storage is left behind for ever.
    this.#host.setAlarm(this.#host.now() + this.#firstAlarmMs);
  }

  #migrate(from: number): void {
    if (from > MIGRATIONS.length) {
      throw new Error(`This room has version ${from} of the tables: deploy a newer Signalbox`);
    }
    if (from < MIGRATIONS.length) {
      this.#host.transaction(() => {
        this.#host.query("CREATE TABLE IF NOT EXISTS version (version INTEGER NOT NULL)");
        for (const statement of MIGRATIONS.slice(from).flat()) this.#host.query(statement);
        this.#host.query("REPLACE INTO version (rowid, version) VALUES (1, ?)", MIGRATIONS.length);
      });
    }
    this.#exists = true;
  }
}
