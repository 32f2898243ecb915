/** Finds a reader's place in a feed, and what comes after it. Nothing here writes. */
import type { Bytes } from "../../../protocol/bytes.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import type { FeedName } from "../../../protocol/feeds.ts";
import type { FeedEvent, Range, Selection } from "../../../protocol/frames.ts";
import { pieceOf, remaining } from "../batches.ts";
import { judgePlace } from "../cursor.ts";
import { type Entry, isWhole } from "../log.ts";
import type { Parts } from "../parts.ts";
import { within } from "../ranges.ts";
import type { Catalog, Feed } from "./catalog.ts";
import { Recent } from "./recent.ts";

export type Position = Omit<Extract<FeedEvent, { type: "position" }>, "type" | "tag">;
/** The next thing to tell a reader, and the number that this brings it to. */
export type Step = { event: Exclude<FeedEvent, { type: "position" }>; last: number };

/** What is kept of that which was read last, since the next reader is likely to want the same. */
const RECENT_BYTES = 2 << 20;

export function checkReader(name: FeedName, user: string | undefined): void {
  if (name.user === undefined || name.user === user) return;
  throw new SignalboxError(
    "forbidden",
    "Only its own user may read this feed. Join as that `user`",
  );
}

export class Reading {
  readonly #room: Parts;
  readonly #catalog: Catalog;
  readonly #steps = new Recent<Step>(RECENT_BYTES);
  readonly #batches = new Recent<Bytes>(RECENT_BYTES);
  /** For a feed whose oldest entries are past their time and await the alarm: where those end. */
  readonly #floors = new WeakMap<Feed, { floor: number; holdsUntil: number }>();

  constructor(room: Parts) {
    this.#room = room;
    this.#catalog = room.catalog;
  }

  /** Entries have been deleted. */
  forget(): void {
    this.#steps.clear();
    this.#batches.clear();
  }

  checkPage(entries: number): void {
    const { MAX_PAGE_ENTRIES } = this.#room.limits;
    if (entries <= MAX_PAGE_ENTRIES) return;
    const message = `A page has at most ${MAX_PAGE_ENTRIES} entries (MAX_PAGE_ENTRIES). Lower the limit`;
    throw new SignalboxError("too_large", message);
  }

  locate(feed: Feed | undefined, { after, last: count = 0, asOf, before }: Selection): Position {
    const absentSince = feed?.absentSince ?? this.#room.store.state.feeds.droppedAt;
    const unborn = `new${absentSince}`;
    const { life = unborn, last = 0 } = feed ?? {};
    const floor = feed ? this.#floorOf(feed) : 0;
    const place = before ?? after;
    const reset = !!place && judgePlace(place, { life, last, floor }, unborn).reset;
    if (before === undefined && after) return { life, reset, after: reset ? floor : after.seq };

    // While the reader could not ask, a feed was dropped that may have been this one.
    if (asOf !== undefined && absentSince >= asOf) return { life, reset: true, after: floor };

    if (before !== undefined) this.checkPage(count);
    let end = before ? before.seq - 1 : last;
    if (feed && asOf !== undefined && !before) end = this.#lastBefore(feed, asOf);
    if (reset || end < 0) end = 0;
    const start = feed ? this.#stepBack(feed, end, count, floor) : 0;
    if (before === undefined) return { life, reset, after: start };
    const more = !!feed && start > floor && this.#firstAfter(feed, floor) <= start;
    return { life, reset, after: start, until: end, more };
  }

  /** What follows number `after`, which is below `until`. Readers in one place share one step. */
  next(feed: Feed, tag: number, [after, until]: Range, maxBytes: number): Step {
    const missed = (reason: "expired" | "deleted", last: number): Step => ({
      event: { type: "missed", tag, life: feed.life, last, reason },
      last,
    });
    const floor = this.#floorOf(feed);
    if (after < floor) return missed("expired", Math.min(floor, until));
    const key = `${feed.life} ${tag} ${after}`;
    const known = this.#steps.get(key);
    if (known && known.last <= until) return known;

    const row = this.#catalog.log.after(feed.box, after);
    const first = row?.first ?? Infinity;
    if (!row || first > after + 1) return missed("deleted", Math.min(first - 1, until));
    const contents = this.#contents(feed, row);
    const fits = first === after + 1 && row.last <= until && contents.length <= maxBytes;
    const { bytes, last } =
      fits && isWhole(row)
        ? { bytes: contents, last: row.last }
        : pieceOf(contents, first, [after + 1, until], maxBytes);
    if (!bytes.length) return missed("deleted", last);
    const { sender: from, user, at: time } = row;
    // A copy, since a view would keep all of the row in memory for as long as a reader is slow.
    const batch = bytes.length < bytes.buffer.byteLength ? bytes.slice() : bytes;
    const event = {
      type: "entries",
      tag,
      life: feed.life,
      seq: after + 1,
      from,
      user,
      time,
      batch,
    } as const;
    return this.#steps.put(key, { event, last }, batch.length);
  }

  #contents(feed: Feed, row: Entry): Bytes {
    const key = `${feed.life} ${row.last}`;
    return (
      this.#batches.get(key) ??
      this.#batches.put(key, this.#catalog.log.contents(feed.box, row), row.charge)
    );
  }

  #firstAfter(feed: Feed, seq: number): number {
    return this.#catalog.log.after(feed.box, seq)?.first ?? Infinity;
  }

  /** All up to this number is trimmed, or past its time. */
  #floorOf(feed: Feed): number {
    const { store, retention } = this.#room;
    const expiredAt = store.host.now() - retention.ttlMs;
    if (feed.oldest === null || feed.oldest > expiredAt) return feed.floor;
    let known = this.#floors.get(feed);
    if (!known || known.holdsUntil <= expiredAt) {
      const floor = this.#lastBefore(feed, expiredAt + 1);
      known = {
        floor,
        holdsUntil: this.#catalog.log.after(feed.box, floor)?.at ?? store.host.now(),
      };
      this.#floors.set(feed, known);
    }
    return Math.max(feed.floor, known.floor);
  }

  /** The number of the last entry from before this time, by halving. If that may be trimmed, 0. */
  #lastBefore(feed: Feed, time: number): number {
    let [low, high] = [0, feed.last];
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      const row = this.#catalog.log.after(feed.box, middle);
      if (row && row.at < time) low = row.last;
      else high = middle;
    }
    return low;
  }

  /** The number after which the last `count` entries up to `end` begin. */
  #stepBack(feed: Feed, end: number, count: number, floor: number): number {
    if (!count || end <= floor) return end;
    // More than a page is not walked, so there deleted entries count too.
    if (count > this.#room.limits.MAX_PAGE_ENTRIES) return Math.max(floor, end - count);
    const { log } = this.#catalog;
    let wanted = count;
    let row = log.after(feed.box, end - 1) ?? log.upTo(feed.box);
    for (; row && row.last > floor; row = log.upTo(feed.box, row.first - 1)) {
      const kept: Range[] = isWhole(row)
        ? [[row.first, row.last]]
        : remaining(this.#contents(feed, row), row.first);
      for (const [first, last] of within(kept, [1, end]).reverse()) {
        if (last - first + 1 >= wanted) return last - wanted;
        wanted -= last - first + 1;
      }
    }
    return floor;
  }
}
