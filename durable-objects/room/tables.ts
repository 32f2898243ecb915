/** A room's tables, and the small state that is kept beside them. */
import type { Database, Host } from "../log/database.ts";
import type { Head } from "../log/log.ts";
import { NO_LOGS, type TableState } from "../log/log-table.ts";
import type { RoomUsage } from "./usage.ts";

export const VERSION = 3;

/** What is known of the room as a whole, so that nothing has to be counted. It is one row. */
export interface RoomState {
  tables: string[];
  mail: TableState & {
    /** Where the search for a member to forget goes on. */
    hand: string;
    /** No mailbox needs the alarm before this time. */
    due?: number | undefined;
    /** See `Quota` for when it is counted. */
    usage?: RoomUsage | undefined;
  };
  feeds: TableState & {
    /** These two count each feed as its own row has it. */
    entries: number;
    bytes: number;
    /** When one was last deleted or forgotten. No two get the same time. */
    droppedAt: number;
  };
  records: { count: number; bytes: number };
  /** Each of these is set when it is first used. */
  events?: TableState & { head?: Head; receivers: Record<string, ReceiverState> };
  push?: { subscriptions: number };
}

/** How far the owner's hook, or the webhook, has come in the room's events. */
export interface ReceiverState {
  position: number;
  /** Set while it is failing. Each attempt has the same events, which end at `until`. */
  retry?: { at: number; until: number; failures: number; problem: string } | undefined;
}

export type RoomDatabase = Database<RoomState>;

const batchTable = (name: string): string => `CREATE TABLE ${name} (
  key INTEGER PRIMARY KEY, first INTEGER NOT NULL, last INTEGER NOT NULL, sender TEXT NOT NULL,
  at INTEGER NOT NULL, charge INTEGER NOT NULL, count INTEGER NOT NULL, labels TEXT, more TEXT,
  batch BLOB NOT NULL
)`;

/**
 * Each is made when it is first written to. Every entry of an index is billed as a row, so no
 * column that changes with each message has one.
 */
export const TABLES = {
  version: [
    "DROP TRIGGER IF EXISTS version",
    "CREATE TABLE version (version INTEGER NOT NULL, state TEXT)",
  ],
  members: [
    "CREATE TABLE members (id TEXT PRIMARY KEY, state TEXT NOT NULL, meta BLOB, inline BLOB) WITHOUT ROWID",
  ],
  mail: [batchTable("mail")],
  feeds: [
    `CREATE TABLE feeds (
      key TEXT PRIMARY KEY, oldest INTEGER, bytes INTEGER NOT NULL, state TEXT NOT NULL
    ) WITHOUT ROWID`,
    "CREATE INDEX feeds_by_age ON feeds (oldest)",
  ],
  entries: [batchTable("entries")],
  producers: [
    `CREATE TABLE producers (
      box INTEGER NOT NULL, sender TEXT NOT NULL, client TEXT, n INTEGER NOT NULL,
      last INTEGER NOT NULL, held INTEGER NOT NULL, at INTEGER NOT NULL, places TEXT,
      stored_at INTEGER NOT NULL, PRIMARY KEY (box, sender)
    ) WITHOUT ROWID`,
  ],
  records: [
    `CREATE TABLE records (
      key TEXT PRIMARY KEY, place INTEGER NOT NULL, expires INTEGER, size INTEGER NOT NULL,
      value TEXT NOT NULL
    ) WITHOUT ROWID`,
    "CREATE INDEX records_by_expiry ON records (expires)",
  ],
  events: [batchTable("events")],
  push: [
    `CREATE TABLE push (
      endpoint TEXT PRIMARY KEY, holder TEXT NOT NULL, topics TEXT NOT NULL, due INTEGER, notice TEXT,
      pushed_at INTEGER NOT NULL, joined_at INTEGER NOT NULL, state TEXT NOT NULL
    ) WITHOUT ROWID`,
    "CREATE INDEX push_by_holder ON push (holder)",
  ],
  revocations: [
    "CREATE TABLE revocations (sub TEXT PRIMARY KEY, at INTEGER NOT NULL) WITHOUT ROWID",
  ],
};

/** These stay when a room is deleted, and need no alarm. */
const LASTING = ["version", "revocations"];

export const isLasting = (table: string): boolean => LASTING.includes(table);

/** The state of a room that has this many members, and nothing else. */
export const youngState = (members: number): RoomState => ({
  tables: members ? ["members"] : [],
  mail: { ...NO_LOGS, logs: members, nextBox: members, hand: "" },
  feeds: { ...NO_LOGS, entries: 0, bytes: 0, droppedAt: 0 },
  records: { count: 0, bytes: 0 },
});

/** Counting more members than this at each wake would read too many rows. */
const MAX_YOUNG_MEMBERS = 4;

/**
 * A young room has only a few members, as most rooms ever do. Its state follows from their number, so
 * it has no `version` table, which would cost three rows. A trigger that never fires holds that name for
 * one row, and stands for format 3. Without it, an earlier version would take the room for empty after a
 * rollback, and delete it.
 */
export const YOUNG_MARK =
  "CREATE TRIGGER version AFTER UPDATE ON members WHEN 0 BEGIN SELECT 0; END";

const isYoung = (state: RoomState): boolean =>
  state.mail.logs <= MAX_YOUNG_MEMBERS &&
  JSON.stringify({ ...state, mail: { ...state.mail, due: undefined } }) ===
    JSON.stringify(youngState(state.mail.logs));

export function createTable(host: Host, name: string, { tables }: RoomState): void {
  for (const statement of TABLES[name as keyof typeof TABLES]) host.query(statement);
  if (!tables.length && name === "members") host.query(YOUNG_MARK);
}

/** Gives the state as it is stored. */
export function saveState(host: Host, given: RoomState): RoomState {
  if (isYoung(given)) return given;
  const hasTable = given.tables.includes("version");
  if (!hasTable) createTable(host, "version", given);
  const state = hasTable ? given : { ...given, tables: [...given.tables, "version"] };
  const sql = "REPLACE INTO version (rowid, version, state) VALUES (1, ?, ?)";
  host.query(sql, VERSION, JSON.stringify(state));
  return state;
}

/** It asks the database itself, so that a room whose state cannot be read can still be deleted. */
export const hasRevocations = ({ query }: Host): boolean =>
  query("SELECT 1 FROM sqlite_master WHERE name = 'revocations'").length > 0;

/** Deletes a room but for its revocations, all or nothing. */
export function dropAllButLasting(host: Host, { tables }: RoomState): void {
  host.transaction(() => {
    for (const table of tables) if (!isLasting(table)) host.query(`DROP TABLE ${table}`);
    saveState(host, { ...youngState(0), tables: LASTING });
  });
}
