/** The database of one room. It has no tables, and so costs nothing, until something is written. */
import type { Shares } from "./shares.ts";
import {
  emptyState,
  isYoung,
  migrate,
  TABLES,
  type TableName,
  VERSION,
  YOUNG_MARK,
  youngState,
} from "./tables.ts";

export type SqlValue = string | number | Uint8Array | null;

/** Alarms are at least this part of the time to live apart. Reading expires mail on the dot. */
export const ALARM_SPACING = 0.01;

/** What a room needs of the platform. The simulation supplies its own. */
export interface Host {
  now(): number;
  /** Runs one statement. Blobs come back as `ArrayBuffer` or `Uint8Array`. */
  query<Row>(sql: string, ...values: SqlValue[]): Row[];
  transaction<Result>(work: () => Result): Result;
  /** The bytes that the database takes. Asking reads no row. */
  size(): number;
  setAlarm(time: number): void;
}

/** The mail of the whole room. See `Quota` for when it is counted. */
export interface Census {
  bytes: number;
  /** Mailboxes that hold mail. */
  boxes: number;
  bytesBySender: Shares;
  boxesByOpener: Shares;
}

/** What is known of the room as a whole, so that nothing has to be counted. It is one row. */
export interface RoomState {
  tables: TableName[];
  /**
   * The ids that are remembered. `hand` is where the search for one to forget goes on. The box of one
   * that is forgotten is `vacated`, and is free once its lanes are deleted.
   */
  roll: { size: number; nextBox: number; vacated: number[]; freeBoxes: number[]; hand: string };
  records: { count: number; bytes: number };
  /** `entries` and `bytes` leave out each feed's tail. Boxes come free as those of the roll do. */
  feeds: {
    count: number;
    entries: number;
    bytes: number;
    /** When one was last deleted or forgotten. No two get the same time. */
    droppedAt: number;
    nextBox: number;
    vacated: number[];
    freeBoxes: number[];
  };
  census?: Census | undefined;
}

export interface Table {
  read<Row>(sql: string, ...values: SqlValue[]): Row[];
  write(sql: string, ...values: SqlValue[]): void;
}

export class Store {
  readonly host: Host;
  readonly #maxAlarmMs: number;
  readonly #caches: { clear(): void }[] = [];
  #state: RoomState | undefined;
  /** Within a transaction, the state as it was at the start. */
  #committed: RoomState | undefined;
  #afterCommit: (() => void)[] = [];

  constructor(host: Host, maxAlarmMs: number) {
    this.host = host;
    this.#maxAlarmMs = maxAlarmMs;
  }

  get state(): RoomState {
    this.#state ??= this.#load();
    return this.#state;
  }

  get exists(): boolean {
    return this.state.tables.length > 0;
  }

  table(name: TableName): Table {
    const { host } = this;
    return {
      read: (sql, ...values) =>
        this.state.tables.includes(name) ? host.query(sql, ...values) : [],
      write: (sql, ...values) => {
        if (!this.state.tables.includes(name)) this.#create(name);
        host.query(sql, ...values);
      },
    };
  }

  /** A map for what was read or written, which is emptied if a transaction is rolled back. */
  cache<Key, Value>(): Map<Key, Value> {
    const cache = new Map<Key, Value>();
    this.#caches.push(cache);
    return cache;
  }

  /** Sets the alarm, and never so late that mail or an entry would outstay its time by as much again. */
  wakeBy(time: number): void {
    this.host.setAlarm(Math.min(time, this.host.now() + this.#maxAlarmMs));
  }

  update(changes: Partial<RoomState>): void {
    this.transaction(() => {
      this.#state = { ...this.state, ...changes };
    });
  }

  /** All or nothing, in memory too. However often the state changes in it, that costs one row. */
  transaction<Result>(work: () => Result): Result {
    if (this.#committed) return work();
    const before = this.state;
    this.#committed = before;
    let result: Result;
    try {
      result = this.host.transaction(() => {
        const outcome = work();
        if (this.#state !== before && this.exists) this.#saveState();
        return outcome;
      });
    } catch (error) {
      this.#state = before;
      this.#afterCommit = [];
      for (const cache of this.#caches) cache.clear();
      throw error;
    } finally {
      this.#committed = undefined;
    }
    for (const action of this.#afterCommit.splice(0)) action();
    return result;
  }

  /** For telling readers of what was written, which may be part of a larger transaction. */
  afterCommit(action: () => void): void {
    if (this.#committed) this.#afterCommit.push(action);
    else action();
  }

  #load(): RoomState {
    const { host } = this;
    const sql = "SELECT type FROM sqlite_master WHERE name = 'version' LIMIT 1";
    const [mark] = host.query<{ type: "table" | "index" }>(sql);
    if (!mark) return emptyState();
    if (mark.type === "index") {
      const [members] = host.query<{ count: number }>("SELECT COUNT(*) AS count FROM members");
      return youngState(members?.count ?? 0);
    }
    const [row] = host.query<{ version: number; state: string }>("SELECT * FROM version");
    return row?.version === VERSION ? JSON.parse(row.state) : migrate(host, row?.version ?? 0);
  }

  #saveState(): void {
    if (isYoung(this.state)) return;
    const sql = "REPLACE INTO version (rowid, version, state) VALUES (1, ?, ?)";
    if (!this.state.tables.includes("version")) this.#create("version");
    this.host.query(sql, VERSION, JSON.stringify(this.state));
  }

  #create(name: TableName): void {
    this.transaction(() => {
      if (!this.exists) {
        // From here on there is always one alarm, so that no storage is left behind for ever. The
        // first is a little late, and so finds a room that was used briefly ready to be deleted.
        this.host.setAlarm(this.host.now() + this.#maxAlarmMs * (1 + ALARM_SPACING));
      }
      for (const statement of TABLES[name]) this.host.query(statement);
      if (!this.exists && name === "members") this.host.query(YOUNG_MARK);
      this.update({ tables: [...this.state.tables, name] });
    });
  }
}
