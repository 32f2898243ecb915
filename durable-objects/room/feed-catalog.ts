/** The `feeds` table: a row for each feed, with its name and its log's head. */
import { type FeedName, keyOf } from "../../protocol/feeds.ts";
import type { Field, Table } from "../log/database.ts";
import { type Head, Log } from "../log/log.ts";
import { LogTable, type TablePolicy } from "../log/log-table.ts";
import type { RoomDatabase, RoomState } from "./tables.ts";

interface Stored {
  readonly name: FeedName;
  /** The room's `droppedAt` when it was made: from then until it was, there was no feed of its name. */
  readonly absentSince: number;
  readonly head: Head;
}

export interface Feed extends Stored {
  readonly log: Log;
  /** What its row has, and so the room's own counts. Unset until it has a row. */
  counted: Pick<Head, "count" | "bytes" | "oldestAt"> | undefined;
}

const CACHED_FEEDS = 256;

export class FeedCatalog {
  readonly logs: LogTable;
  readonly state: Field<RoomState["feeds"]>;
  /** Trimming for space has had to stop halfway. */
  isShrinking = false;
  readonly #db: RoomDatabase;
  readonly #table: Table;
  readonly #cache;

  constructor(db: RoomDatabase, policy: TablePolicy) {
    this.state = db.field("feeds");
    this.logs = new LogTable(db, "entries", this.state, policy);
    this.#db = db;
    this.#table = db.table("feeds");
    this.#cache = db.cache<Feed>(CACHED_FEEDS);
  }

  find(key: string): Feed | undefined {
    return this.#cache.get(key) ?? this.#select("WHERE key = ?", key)[0];
  }

  /** The next few in the order of their keys. */
  after(key: string, count: number): Feed[] {
    return this.#select("WHERE key > ? ORDER BY key LIMIT ?", key, count);
  }

  /** The one that keeps the oldest entry. */
  oldest(): Feed | undefined {
    return this.#select("WHERE oldest NOT NULL ORDER BY oldest LIMIT 1")[0];
  }

  /** One that keeps no entry. */
  empty(): Feed | undefined {
    return this.#select("WHERE oldest IS NULL LIMIT 1")[0];
  }

  /** All that keep an entry, the largest first. This reads a row for each. */
  bySize(): { key: string; bytes: number }[] {
    return this.#table.read("SELECT key, bytes FROM feeds WHERE bytes ORDER BY bytes DESC, oldest");
  }

  /** For a first entry, with which the caller saves it in the same transaction. */
  create({ label, user }: FeedName): Feed {
    const absentSince = this.state.get().droppedAt;
    return this.#open({ name: { label, user }, absentSince, head: this.logs.create() }, true);
  }

  /** The feed is gone at once. False if some of its rows are left for `clearVacated`. */
  drop(feed: Feed, forgotten: boolean): boolean {
    return this.#db.transaction(() => {
      this.#recount(feed, { count: 0, bytes: 0, oldestAt: null });
      this.state.update({
        droppedAt: Math.max(this.state.get().droppedAt + 1, this.#db.host.now()),
      });
      this.#table.write("DELETE FROM feeds WHERE key = ?", keyOf(feed.name));
      this.#cache.delete(keyOf(feed.name));
      return this.logs.drop(feed.log, forgotten);
    });
  }

  #save(feed: Feed): void {
    const { name, absentSince, head, counted } = feed;
    const values = [head.bytes, JSON.stringify({ name, absentSince, head }), keyOf(name)];
    // Setting a column that has an index costs a row more.
    if (counted?.oldestAt === head.oldestAt) {
      this.#table.write("UPDATE feeds SET bytes = ?, state = ? WHERE key = ?", ...values);
    } else {
      const sql = "REPLACE INTO feeds (oldest, bytes, state, key) VALUES (?, ?, ?, ?)";
      this.#table.write(sql, head.oldestAt, ...values);
    }
    this.#recount(feed, head);
  }

  #recount(feed: Feed, { count, bytes, oldestAt }: NonNullable<Feed["counted"]>): void {
    const room = this.state.get();
    this.state.update({
      entries: room.entries + count - (feed.counted?.count ?? 0),
      bytes: room.bytes + bytes - (feed.counted?.bytes ?? 0),
    });
    feed.counted = { count, bytes, oldestAt };
  }

  #select(clause: string, ...values: (string | number)[]): Feed[] {
    return this.#table
      .read<{ key: string; state: string }>(`SELECT key, state FROM feeds ${clause}`, ...values)
      .map(({ key, state }) => this.#cache.get(key) ?? this.#open(JSON.parse(state), false));
  }

  #open(stored: Stored, isNew: boolean): Feed {
    const { count, bytes, oldestAt } = stored.head;
    const log = new Log(this.logs, stored.head, { save: () => this.#save(feed) }, isNew);
    const feed: Feed = { ...stored, log, counted: isNew ? undefined : { count, bytes, oldestAt } };
    return this.#cache.set(keyOf(stored.name), feed);
  }
}
