/** One object's SQLite database. It has no tables, and so costs nothing, until something is written. */
import { Meter } from "./meter.ts";

export type SqlValue = string | number | Uint8Array | null;

/** What the database needs of the platform. */
export interface Host {
  now(): number;
  /** Runs one statement. Blobs come back as `ArrayBuffer` or `Uint8Array`. */
  query<Row>(sql: string, ...values: SqlValue[]): Row[];
  transaction<Result>(work: () => Result): Result;
  /** The bytes that the database takes. Asking reads no row. */
  size(): number;
}

/** Which tables there can be, and how the database's `State`, a small value, is stored. */
export interface Format<State> {
  load(host: Host): State;
  /** Called within a transaction, before the first write to a table. */
  create(host: Host, table: string, state: State): void;
  save(host: Host, state: State): State;
}

export interface Table {
  read<Row>(sql: string, ...values: SqlValue[]): Row[];
  /** Gives the rows of a `RETURNING` clause. */
  write<Row>(sql: string, ...values: SqlValue[]): Row[];
}

/** One part of the state. */
export interface Field<Value> {
  get(): Value;
  update(changes: Partial<Value>): void;
}

let generations = 0;

export class Database<State extends { tables: string[] } = { tables: string[] }> {
  readonly host: Host;
  readonly meter = new Meter();
  /** Changes whenever a write fails, after which nothing that was read before is to be trusted. */
  generation = ++generations;
  readonly #format: Format<State>;
  readonly #caches: Map<string, unknown>[] = [];
  #state: State | undefined;
  #inTransaction = false;

  constructor(host: Host, format: Format<State>) {
    this.host = host;
    this.#format = format;
  }

  get state(): State {
    this.#state ??= this.#format.load(this.host);
    return this.#state;
  }

  get exists(): boolean {
    return this.state.tables.length > 0;
  }

  /** However often the state changes in one transaction, that costs one row. */
  field<Name extends keyof State>(name: Name): Field<State[Name]> {
    return {
      get: () => this.state[name],
      update: (changes) =>
        this.transaction(() => {
          this.#state = { ...this.state, [name]: { ...this.state[name], ...changes } };
        }),
    };
  }

  table(name: string): Table {
    const query = <Row>(sql: string, values: SqlValue[]): Row[] => {
      const rows = this.host.query<Row>(sql, ...values);
      this.meter.statement(rows.length);
      return rows;
    };
    return {
      read: (sql, ...values) => (this.state.tables.includes(name) ? query(sql, values) : []),
      write: (sql, ...values) =>
        this.transaction(() => {
          if (!this.state.tables.includes(name)) this.#create(name);
          return query(sql, values);
        }),
    };
  }

  /**
   * Keeps objects that stand for rows, and that may be changed in place within a transaction. It is
   * emptied if that fails. It shrinks only between events, so no row ever has two objects in use.
   */
  cache<Value>(size: number): Pick<Map<string, Value>, "get" | "delete"> & {
    set(key: string, value: Value): Value;
  } {
    const cache = new Map<string, Value>();
    this.#caches.push(cache);
    const shrink = (): void => {
      for (const key of cache.keys()) if (cache.size > size) cache.delete(key);
    };
    return {
      get: (key) => cache.get(key),
      delete: (key) => cache.delete(key),
      set(key, value) {
        if (cache.size === size) queueMicrotask(shrink);
        cache.set(key, value);
        return value;
      },
    };
  }

  /** All or nothing, in memory too. */
  transaction<Result>(work: () => Result): Result {
    if (this.#inTransaction) return work();
    const before = this.state;
    this.#inTransaction = true;
    try {
      return this.host.transaction(() => {
        const result = work();
        if (this.#state !== before && this.exists) {
          this.#state = this.#format.save(this.host, this.state);
        }
        return result;
      });
    } catch (error) {
      this.#state = before;
      this.generation = ++generations;
      for (const cache of this.#caches) cache.clear();
      throw error;
    } finally {
      this.#inTransaction = false;
    }
  }

  #create(name: string): void {
    const { state } = this;
    this.#format.create(this.host, name, state);
    this.#state = { ...state, tables: [...state.tables, name] };
  }
}
