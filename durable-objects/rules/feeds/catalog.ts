/**
 * The `feeds` table: what a room knows of each feed.
 *
 * A publish writes one row, its batch. The batches since the feed's own row was last written are its
 * tail. They are counted, and their receipts noted, a few at a time, and until then are read from the log.
 */
import { randomId } from "../../../protocol/bytes.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import { type FeedName, keyOf } from "../../../protocol/feeds.ts";
import type { Limits } from "../../shared/settings.ts";
import type { Entry, Log } from "../log.ts";
import type { Lane, Places } from "../members.ts";
import type { Presence } from "../presence.ts";
import type { Destination, Receipts } from "../receipts.ts";
import type { RoomState, Store, Table } from "../store.ts";

interface Stored extends FeedName, Omit<Destination, "box"> {
  readonly box: number;
  readonly life: string;
  /** The room's `droppedAt` when it was made: from then until it was, there was no feed of its name. */
  readonly absentSince: number;
  /** All up to this number has been trimmed. */
  floor: number;
  /** The number up to which `entries`, `bytes` and `lanes` go. */
  counted: number;
  entries: number;
  bytes: number;
}

export interface Feed extends Stored {
  /** The newest entry's number. */
  last: number;
  /** The time of the oldest batch that is kept. */
  oldest: number | null;
  /** Unset until it is needed, which for reading it is not. */
  tail?: Entry[] | undefined;
}

const CACHED_FEEDS = 256;
/** More than a client has on their way at once. */
const PLACES_PER_LANE = 32;
const CLEARED_AT_ONCE = 1000;

/** Mailboxes have the boxes from 0 up in the table of lanes. */
const laneBox = (box: number): number => -1 - box;

export const chargeOf = (rows: Entry[] = []): number =>
  rows.reduce((sum, { charge }) => sum + charge, 0);

export class Catalog {
  readonly log: Log;
  readonly #store: Store;
  readonly #table: Table;
  readonly #receipts: Receipts;
  readonly #presence: Presence;
  readonly #limits: Limits;
  readonly #cache: Map<string, Feed>;

  constructor(store: Store, log: Log, receipts: Receipts, presence: Presence, limits: Limits) {
    this.log = log;
    this.#store = store;
    this.#table = store.table("feeds");
    this.#receipts = receipts;
    this.#presence = presence;
    this.#limits = limits;
    this.#cache = store.cache();
  }

  /** What all feeds hold, less the tails that are not in memory. */
  get bytes(): number {
    let { bytes } = this.#store.state.feeds;
    for (const { tail } of this.#cache.values()) bytes += chargeOf(tail);
    return bytes;
  }

  find(key: string): Feed | undefined {
    return this.#cache.get(key) ?? this.#select("WHERE key = ?", key)[0];
  }

  /** Those that keep an entry, the one with the oldest first. */
  oldest(count: number): Feed[] {
    return this.#select("WHERE oldest NOT NULL ORDER BY oldest LIMIT ?", count);
  }

  *all(): Iterable<Feed> {
    let feeds = this.#select("ORDER BY key LIMIT 100");
    while (feeds.length) {
      yield* feeds;
      feeds = this.#select("WHERE key > ? ORDER BY key LIMIT 100", keyOf(feeds.at(-1) as Feed));
    }
  }

  /** The feed that must be dropped before there can be another. Throws if none may be. */
  inTheWay(): Feed | undefined {
    const { MAX_FEEDS } = this.#limits;
    if (this.#store.state.feeds.count < MAX_FEEDS) return undefined;
    const [empty] = this.#select("WHERE oldest IS NULL LIMIT 1");
    if (empty) return empty;
    const message = `The room has ${MAX_FEEDS} feeds (MAX_FEEDS). Use fewer labels, or more rooms`;
    throw new SignalboxError("room_full", message);
  }

  /** For a first entry, which the caller stores in the same transaction. */
  create({ label, user }: FeedName, at: number): Feed {
    const { count, droppedAt, nextBox, freeBoxes } = this.#store.state.feeds;
    const [box = nextBox, ...stillFree] = freeBoxes;
    this.#count({ count: count + 1, nextBox: Math.max(nextBox, box + 1), freeBoxes: stillFree });
    const numbers = { floor: 0, counted: 0, entries: 0, bytes: 0, lanes: [], laneHand: "" };
    const stored = { label, user, box, life: randomId(), absentSince: droppedAt, ...numbers };
    const sql = "INSERT INTO feeds (key, oldest, state) VALUES (?, ?, ?)";
    this.#table.write(sql, keyOf(stored), at, JSON.stringify(stored));
    return this.#remember({ ...stored, last: 0, oldest: at, tail: [] });
  }

  tailOf(feed: Feed): Entry[] {
    if (feed.tail) return feed.tail;
    const tail: Entry[] = [];
    for (let seq = feed.counted; seq < feed.last; seq = (tail.at(-1) as Entry).last) {
      tail.push(this.log.after(feed.box, seq) as Entry);
    }
    feed.tail = tail;
    return tail;
  }

  /** The feed as `Receipts` sees it: the lanes of its tail, latest first, and then its own. */
  destinationOf(feed: Feed): Destination {
    const recent = this.tailOf(feed).flatMap(({ sender, receipt }): Lane[] =>
      receipt ? [[sender, receipt.client, receipt.n]] : [],
    );
    return { ...feed, box: laneBox(feed.box), lanes: [...recent.reverse(), ...feed.lanes] };
  }

  /** The number of the first entry of a batch that was stored, if that is still known. */
  placeOf(feed: Feed, from: string, client: string, n: number): number | undefined {
    const row = this.tailOf(feed).find(
      ({ sender, receipt }) => sender === from && receipt?.client === client && receipt.n === n,
    );
    return row?.first ?? this.#placesOf(feed, from, client).find((place) => place[0] === n)?.[1];
  }

  /** Counts the tail. The caller then saves the feed, in the same transaction. */
  settle(feed: Feed): void {
    for (const row of this.tailOf(feed).splice(0)) {
      this.recount(feed, row, 1);
      if (!row.receipt) continue;
      const { client, n, prev } = row.receipt;
      // A batch that names none before it shows that the client has heard of all those.
      const earlier = prev ? this.#placesOf(feed, row.sender, client) : [];
      const places: Places = [...earlier.slice(1 - PLACES_PER_LANE), [n, row.first]];
      const seated = this.#presence.sessions.get(row.sender)?.seat.client;
      const to = { ...feed, box: laneBox(feed.box) };
      Object.assign(feed, this.#receipts.note([row.sender, client, n, places], to, seated));
    }
    feed.counted = feed.last;
  }

  recount(feed: Feed, { count, charge }: Pick<Entry, "count" | "charge">, sign: 1 | -1): void {
    const { entries, bytes } = this.#store.state.feeds;
    this.#count({ entries: entries + sign * count, bytes: bytes + sign * charge });
    feed.entries += sign * count;
    feed.bytes += sign * charge;
  }

  save(feed: Feed, oldest = feed.oldest): void {
    const { last: _last, tail: _tail, oldest: before, ...stored } = feed;
    const values = [JSON.stringify(stored), keyOf(feed)];
    // Setting a column that has an index costs a row more.
    if (oldest === before) this.#table.write("UPDATE feeds SET state = ? WHERE key = ?", ...values);
    else
      this.#table.write("UPDATE feeds SET oldest = ?, state = ? WHERE key = ?", oldest, ...values);
    feed.oldest = oldest;
    this.#remember(feed);
  }

  /** The feed is gone at once. What is too much of it to delete now is left to the alarm. */
  drop(feed: Feed): void {
    this.#store.transaction(() => {
      this.recount(feed, { count: feed.entries, charge: feed.bytes }, -1);
      const { count, droppedAt: before, vacated } = this.#store.state.feeds;
      const droppedAt = Math.max(before + 1, this.#store.host.now());
      this.#count({ count: count - 1, droppedAt, vacated: [...vacated, feed.box] });
      this.#table.write("DELETE FROM feeds WHERE key = ?", keyOf(feed));
      this.#cache.delete(keyOf(feed));
      if (!this.clearVacated()) this.#store.wakeBy(this.#store.host.now());
    });
  }

  /** Deletes some of what dropped feeds have left, and says whether that was all. */
  clearVacated(): boolean {
    const {
      freeBoxes,
      vacated: [box, ...vacated],
    } = this.#store.state.feeds;
    if (box === undefined) return true;
    return this.#store.transaction(() => {
      for (let cleared = 0, row = this.log.after(box, 0); row; row = this.log.after(box, 0)) {
        if (cleared++ === CLEARED_AT_ONCE) return false;
        this.log.remove(box, row);
      }
      if (!this.#receipts.discard(laneBox(box))) return false;
      this.#count({ vacated, freeBoxes: [...freeBoxes, box] });
      return !vacated.length;
    });
  }

  #placesOf(feed: Feed, from: string, client: string): Places {
    return this.#receipts.laneOf(from, client, { ...feed, box: laneBox(feed.box) })?.[3] ?? [];
  }

  #count(changes: Partial<RoomState["feeds"]>): void {
    this.#store.update({ feeds: { ...this.#store.state.feeds, ...changes } });
  }

  #select(clause: string, ...values: (string | number)[]): Feed[] {
    type Row = { key: string; oldest: number | null; state: string };
    return this.#table.read<Row>(`SELECT * FROM feeds ${clause}`, ...values).map((row) => {
      const cached = this.#cache.get(row.key);
      if (cached) return this.#remember(cached);
      const stored: Stored = JSON.parse(row.state);
      const last = Math.max(stored.counted, this.log.upTo(stored.box)?.last ?? 0);
      return this.#remember({ ...stored, last, oldest: row.oldest });
    });
  }

  #remember(feed: Feed): Feed {
    this.#cache.delete(keyOf(feed));
    const [stalest = ""] = this.#cache.keys();
    if (this.#cache.size >= CACHED_FEEDS) this.#cache.delete(stalest);
    this.#cache.set(keyOf(feed), feed);
    return feed;
  }
}
