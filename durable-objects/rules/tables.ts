/** A room's tables, and the way from each released version of them to the next. */
import type { Host, RoomState } from "./store.ts";

export const VERSION = 2;

const logTable = (name: string): string => `CREATE TABLE ${name} (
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
    "DROP INDEX IF EXISTS version",
    "CREATE TABLE version (version INTEGER NOT NULL, state TEXT)",
  ],
  members: [
    `CREATE TABLE members (
      id TEXT PRIMARY KEY, box INTEGER NOT NULL, life TEXT NOT NULL, last INTEGER NOT NULL,
      lost TEXT NOT NULL, reader INTEGER NOT NULL, stale INTEGER NOT NULL, client TEXT,
      online INTEGER NOT NULL, seen INTEGER NOT NULL, meta BLOB, more TEXT, front BLOB
    ) WITHOUT ROWID`,
  ],
  // `last`, `held` and `at` are version 1's. Dropping them would rewrite every row of an old room.
  lanes: [
    `CREATE TABLE lanes (
      box INTEGER NOT NULL, sender TEXT NOT NULL, client TEXT, n INTEGER NOT NULL,
      last INTEGER NOT NULL, held INTEGER NOT NULL, at INTEGER NOT NULL, places TEXT,
      PRIMARY KEY (box, sender)
    ) WITHOUT ROWID`,
  ],
  mail: [logTable("mail")],
  entries: [logTable("entries")],
  feeds: [
    "CREATE TABLE feeds (key TEXT PRIMARY KEY, oldest INTEGER, state TEXT NOT NULL) WITHOUT ROWID",
    "CREATE INDEX feeds_by_age ON feeds (oldest)",
  ],
  records: [
    `CREATE TABLE records (
      key TEXT PRIMARY KEY, place INTEGER NOT NULL, expires INTEGER, size INTEGER NOT NULL,
      value TEXT NOT NULL
    ) WITHOUT ROWID`,
    "CREATE INDEX records_by_expiry ON records (expires)",
  ],
};

export type TableName = keyof typeof TABLES;

export const emptyState = (): RoomState => ({
  tables: [],
  roll: { size: 0, nextBox: 0, vacated: [], freeBoxes: [], hand: "" },
  records: { count: 0, bytes: 0 },
  feeds: { count: 0, entries: 0, bytes: 0, droppedAt: 0, nextBox: 0, vacated: [], freeBoxes: [] },
});

/** Counting more members than this at each wake would read too many rows. */
const MAX_YOUNG_MEMBERS = 4;

/**
 * A young room has only a few members, as most rooms ever do. Its state follows from their number, so
 * it has no `version` table, which would cost three rows. An empty index holds that name for one row,
 * and stands for version 2. Without it, the first release would take the room for empty after a
 * rollback, and delete it.
 */
export const YOUNG_MARK = "CREATE INDEX version ON members (id) WHERE 0";

export function youngState(members: number): RoomState {
  const empty = emptyState();
  return {
    ...empty,
    tables: ["members"],
    roll: { ...empty.roll, size: members, nextBox: members },
  };
}

export const isYoung = (state: RoomState): boolean =>
  state.roll.size <= MAX_YOUNG_MEMBERS &&
  JSON.stringify(state) === JSON.stringify(youngState(state.roll.size));

/** The rows of `mail` that belong to the member at hand. */
const OWN_MAIL = `FROM mail WHERE key BETWEEN (members.box << 43) AND (((members.box + 1) << 43) - 1)`;

/**
 * Version 1 kept a mailbox's last number and its size spread over its lanes. They move into the
 * member's row. No row of `lanes` or `mail` is written, so that a large room does not spend a day's
 * allowance on this.
 */
function fromVersion1({ query }: Host): RoomState {
  query("ALTER TABLE version ADD COLUMN state TEXT");
  query("ALTER TABLE members ADD COLUMN more TEXT");
  query("ALTER TABLE members ADD COLUMN front BLOB");
  query("ALTER TABLE mail ADD COLUMN labels TEXT");
  query("ALTER TABLE mail ADD COLUMN more TEXT");
  query("ALTER TABLE lanes ADD COLUMN places TEXT");
  query("CREATE INDEX records_by_expiry ON records (expires)");
  query(`UPDATE members SET
    last = MAX(last, (SELECT IFNULL(MAX(last), 0) FROM lanes WHERE box = members.box)),
    more = json_object(
      'activeAt', (SELECT IFNULL(MAX(at), 0) FROM lanes WHERE box = members.box),
      'base', stale,
      'holding', json((
        SELECT json_object(
          'bytes', TOTAL(charge),
          'messages', TOTAL(count),
          'opener', IFNULL(MIN(sender), ''),
          'handled', json_array(),
          'shares', json((
            SELECT json_group_array(json_array('* ' || sender, bytes)) FROM (
              SELECT sender, SUM(charge) AS bytes ${OWN_MAIL}
              GROUP BY sender ORDER BY bytes DESC LIMIT 16
            )
          ))
        ) ${OWN_MAIL}
      ))
    )`);
  const [roll] = query<{ size: number; nextBox: number }>(
    "SELECT COUNT(*) AS size, IFNULL(MAX(box) + 1, 0) AS nextBox FROM members",
  );
  const [records] = query<RoomState["records"]>(
    "SELECT COUNT(*) AS count, TOTAL(size) AS bytes FROM records",
  );
  const empty = emptyState();
  return {
    ...empty,
    tables: ["version", "members", "lanes", "mail", "records"],
    roll: { ...empty.roll, ...roll },
    records: records ?? empty.records,
  };
}

/** Brings the tables up to date, all or nothing, and gives the room's state. */
export function migrate(host: Host, from: number): RoomState {
  if (from !== 1) {
    throw new Error(`This room has version ${from} of the tables: deploy a newer Signalbox`);
  }
  return host.transaction(() => {
    const state = fromVersion1(host);
    host.query("UPDATE version SET version = ?, state = ?", VERSION, JSON.stringify(state));
    return state;
  });
}
