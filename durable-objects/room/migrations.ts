/**
 * Opens a room's tables, whichever released format they have. A migration writes each member's and each
 * feed's row, and no row of mail, entries or producers: a large room must not spend a day's allowance on it.
 */
import type { Host } from "../log/database.ts";
import type { Head } from "../log/log.ts";
import type { ProducerState } from "../log/producers.ts";
import {
  createTable,
  type RoomState,
  saveState,
  VERSION,
  YOUNG_MARK,
  youngState,
} from "./tables.ts";

// biome-ignore lint/suspicious/noExplicitAny: earlier formats have no types of their own.
type Old = any;

/** The rows of `mail` that belong to the member at hand. */
const OWN_MAIL = `FROM mail WHERE key BETWEEN (members.box << 43) AND (((members.box + 1) << 43) - 1)`;

/** Format 1 kept a mailbox's last number and its size spread over its senders' rows. */
function fromFormat1({ query }: Host): Old {
  query("ALTER TABLE members ADD COLUMN more TEXT");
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
  const [roll] = query("SELECT COUNT(*) AS size, IFNULL(MAX(box) + 1, 0) AS nextBox FROM members");
  const [records] = query("SELECT COUNT(*) AS count, TOTAL(size) AS bytes FROM records");
  return { tables: ["members", "lanes", "mail", "records"], roll, records };
}

/** Format 2 did not note when a producer's batch was stored, so that counts as now. */
const producersOf = (lanes: Old[], now: number): Head["producers"] => ({
  latest: lanes.map(([sender, client, n, places]): ProducerState => {
    const offsets = (places?.length ? places : [[n, 0]]).map((place: number[]) => [...place, now]);
    return [sender, client, offsets];
  }),
  forgottenUpTo: 0,
});

/** The first or the last batch of a log. */
function batchAt({ query }: Host, table: string, box: number, order: "ASC" | "DESC"): Old {
  const sql = `SELECT last, at FROM ${table} WHERE key BETWEEN (? << 43) AND (((? + 1) << 43) - 1)
    ORDER BY key ${order} LIMIT 1`;
  return query(sql, box, box)[0];
}

function memberOf(host: Host, row: Old, hasMail: boolean): Old[] {
  const { holding, lanes = [], since = 0, user, activeAt, base } = JSON.parse(row.more);
  const front = row.front && new Uint8Array(row.front);
  // Format 2 did not write the member's row when its last batch in the table was deleted.
  const oldest = front ? holding.front : hasMail && batchAt(host, "mail", row.box, "ASC");
  const held = oldest ? holding : { bytes: 0, messages: 0, opener: "", shares: [], handled: [] };
  const head: Head = {
    box: row.box,
    epoch: row.life,
    last: row.last,
    lastAt: activeAt,
    count: held.messages,
    bytes: held.bytes,
    oldestAt: oldest?.at ?? null,
    removed: held.handled,
    trimmed: JSON.parse(row.lost),
    trimmedAt: 0,
    termsAfter: row.last,
    producers: producersOf(lanes, host.now()),
    inline: front ? { ...holding.front, size: front.length } : undefined,
  };
  const state = {
    head,
    usage: { opener: held.opener, shares: held.shares },
    readership: { begun: row.reader === 1, offeredUpTo: null, refuted: row.stale, base },
    client: row.client,
    since,
    user,
    online: row.online === 1,
    seen: row.seen,
    activeAt,
  };
  return [row.id, JSON.stringify(state), row.meta && new Uint8Array(row.meta), front ?? null];
}

function feedOf(host: Host, row: Old): Old[] {
  const { label, user, box, life, absentSince, floor, counted, entries, bytes, lanes } = JSON.parse(
    row.state,
  );
  const head: Head = {
    box,
    epoch: life,
    last: counted,
    lastAt: 0,
    count: entries,
    bytes,
    oldestAt: row.oldest,
    removed: [],
    trimmed: floor ? [[1, floor]] : [],
    trimmedAt: 0,
    termsAfter: Math.max(counted, batchAt(host, "entries", box, "DESC")?.last ?? 0),
    producers: producersOf(lanes, host.now()),
  };
  const state = { name: { label, user }, absentSince, head };
  return [row.key, row.oldest, bytes, JSON.stringify(state)];
}

/** Makes a table anew, with a row for each that it had. */
function rebuild(
  host: Host,
  state: RoomState,
  table: string,
  key: string,
  convert: (row: Old) => Old[],
): void {
  host.query(`ALTER TABLE ${table} RENAME TO old`);
  createTable(host, table, state);
  const sql = `SELECT * FROM old WHERE ${key} > ? ORDER BY ${key} LIMIT 100`;
  for (let rows = host.query<Old>(sql, ""); rows.length; rows = host.query(sql, rows.at(-1)[key])) {
    for (const row of rows) host.query(`INSERT INTO ${table} VALUES (?, ?, ?, ?)`, ...convert(row));
  }
  host.query("DROP TABLE old");
}

function fromFormat2(host: Host, { tables, roll, feeds, records, census }: Old): RoomState {
  const empty = youngState(0);
  const { size, ...boxes } = roll;
  const { count = 0, ...counts } = feeds ?? {};
  const state: RoomState = {
    tables: tables.flatMap((name: string) => ({ lanes: "producers", version: [] })[name] ?? name),
    mail: { ...empty.mail, ...boxes, logs: size, usage: census },
    feeds: { ...empty.feeds, ...counts, logs: count },
    records: records ?? empty.records,
  };
  if (tables.includes("members")) {
    rebuild(host, state, "members", "id", (row) => memberOf(host, row, tables.includes("mail")));
  }
  if (tables.includes("feeds")) {
    host.query("DROP INDEX feeds_by_age");
    rebuild(host, state, "feeds", "key", (row) => feedOf(host, row));
  }
  if (tables.includes("lanes")) {
    host.query("ALTER TABLE lanes RENAME TO producers");
    host.query(`ALTER TABLE producers ADD COLUMN stored_at INTEGER NOT NULL DEFAULT ${host.now()}`);
  }
  return state;
}

const countMembers = ({ query }: Host): number =>
  query<{ count: number }>("SELECT COUNT(*) AS count FROM members")[0]?.count ?? 0;

/** Brings the tables up to date, all or nothing, and gives the room's state. */
export function loadState(host: Host): RoomState {
  const sql = "SELECT type FROM sqlite_master WHERE name = 'version' LIMIT 1";
  const [mark] = host.query<{ type: "table" | "trigger" | "index" }>(sql);
  if (!mark) return youngState(0);
  if (mark.type === "trigger") return youngState(countMembers(host));
  // An index was the mark of a young room in format 2.
  const [{ version = 2, state = null } = {}] =
    mark.type === "index" ? [] : host.query<Old>("SELECT * FROM version");
  if (version === VERSION) return JSON.parse(state);
  if (version > VERSION) {
    throw new Error(`This room has version ${version} of the tables: deploy a newer Signalbox`);
  }
  return host.transaction(() => {
    host.query(`DROP ${mark.type} version`);
    let old = version === 1 ? fromFormat1(host) : JSON.parse(state);
    const size = old ? 0 : countMembers(host);
    old ??= { tables: ["members"], roll: { size, nextBox: size } };
    const migrated = fromFormat2(host, old);
    if (migrated.tables.includes("members")) host.query(YOUNG_MARK);
    return saveState(host, migrated);
  });
}
