/** The feeds of one room: publishing, and what the operator sees and deletes. */
import { tooLarge } from "../../../protocol/batch.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import { type FeedName, keyOf, type Place } from "../../../protocol/feeds.ts";
import type { Selection } from "../../../protocol/frames.ts";
import type { FeedStatistics } from "../../../protocol/statistics.ts";
import type { CheckedBatch } from "../batches.ts";
import { type Receipt, rowsOf, type Sender } from "../log.ts";
import type { Parts } from "../parts.ts";
import { chargeOf, type Feed } from "./catalog.ts";
import { type Position, Reading, type Step } from "./reading.ts";
import { SLACK } from "./retention.ts";
import { Subscriptions } from "./subscriptions.ts";

const TAIL_ROWS = 16;
const STEP_BYTES = 64 * 1024;

export class Feeds {
  readonly subscriptions: Subscriptions;
  readonly #room: Parts;
  readonly #reading: Reading;

  constructor(room: Parts) {
    this.#room = room;
    this.#reading = new Reading(room);
    this.subscriptions = new Subscriptions(room, this.#reading);
  }

  /**
   * Commits the batch, then forwards it. Gives the place of its first entry, or nothing if it came
   * before one that must precede it.
   */
  publish(from: Sender, name: FeedName, batch: CheckedBatch, receipt?: Receipt): Place | undefined {
    const { catalog, receipts, limits } = this.#room;
    const key = keyOf(name);
    const known = catalog.find(key);
    const order =
      receipt && receipts.place(from.id, known && catalog.destinationOf(known), receipt);
    if (order === "early") return undefined;
    if (order === "repeat" && known && receipt) return this.#placeOfRepeat(known, from, receipt);
    if (batch.charge > limits.MAX_FEED_BYTES) {
      throw tooLarge("entry (see MAX_FEED_BYTES)", batch.charge, limits.MAX_FEED_BYTES);
    }
    const empty = known ? undefined : catalog.inTheWay();
    if (empty) this.#drop(empty);

    const { store } = this.#room;
    const place = store.transaction(() => this.#append(from, known ?? name, batch, receipt));
    store.afterCommit(() => {
      for (const reader of this.subscriptions.readersOf(key)) this.subscriptions.pump(reader);
    });
    return place;
  }

  /** Reads at most `limit` entries without a session, for as long as the caller goes on asking. */
  read(
    name: FeedName,
    selection: Selection,
    limit: number,
  ): Position & { steps: Iterable<Step>; last: number } {
    const reading = this.#reading;
    reading.checkPage(limit);
    const feed = this.#room.catalog.find(keyOf(name));
    const position = reading.locate(feed, selection);
    function* steps(): Iterable<Step> {
      let [after, left] = [position.after, limit];
      while (feed && after < feed.last && left) {
        let step = reading.next(feed, 0, [after, feed.last], STEP_BYTES);
        if (step.event.type === "entries") {
          if (step.last > after + left)
            step = reading.next(feed, 0, [after, after + left], STEP_BYTES);
          left -= step.last - after;
        }
        after = step.last;
        yield step;
      }
    }
    return { ...position, steps: steps(), last: feed?.last ?? 0 };
  }

  /** Deletes one entry, or without a number, the feed. */
  delete(name: FeedName, seq: number | undefined): void {
    const feed = this.#room.catalog.find(keyOf(name));
    if (!feed)
      throw new SignalboxError("not_found", "The room has no such feed. See its statistics");
    if (seq === undefined) this.#drop(feed);
    else if (!this.#room.retention.deleteEntry(feed, seq)) {
      throw new SignalboxError("not_found", "The feed keeps no entry with this number");
    }
    this.#reading.forget();
  }

  statistics(): FeedStatistics[] {
    const { catalog, presence } = this.#room;
    const readers = new Map<string, number>();
    for (const { seat } of presence.sessions.values()) {
      for (const [, key] of seat.subscriptions ?? []) readers.set(key, (readers.get(key) ?? 0) + 1);
    }
    return Array.from(catalog.all(), (feed) => {
      const { label, user, last, oldest } = feed;
      const entries = feed.entries + last - feed.counted;
      const bytes = feed.bytes + chargeOf(catalog.tailOf(feed));
      return {
        label,
        user,
        entries,
        last,
        bytes,
        oldest,
        subscribers: readers.get(keyOf(feed)) ?? 0,
      };
    });
  }

  #append(from: Sender, to: Feed | FeedName, batch: CheckedBatch, receipt?: Receipt): Place {
    const { store, catalog, retention, members, roll, limits } = this.#room;
    const at = store.host.now();
    const wasEmpty = !("box" in to) || to.oldest === null;
    const expiresFirst = limits.FEED_TTL_SECONDS < limits.MAIL_TTL_SECONDS;
    const needsAlarm = wasEmpty && expiresFirst && retention.due() === Infinity;
    // A sender is remembered, so that its lanes can go when it is forgotten.
    if (receipt && !members.find(from.id)) roll.add(from.id);
    const feed = "box" in to ? to : catalog.create(to, at);
    const tail = catalog.tailOf(feed);
    const seq = feed.last + 1;
    for (const [row, bytes] of rowsOf(batch, from, feed.last, at)) {
      if (row.first === seq) row.receipt = receipt;
      catalog.log.insert(feed.box, row, bytes);
      tail.push(row);
      feed.last = row.last;
    }
    // Tails are not in the room's count, so together they are kept to a small part of its limit.
    const maxTailBytes = (limits.MAX_FEED_BYTES * SLACK) / store.state.feeds.count;
    if (tail.length >= TAIL_ROWS || chargeOf(tail) > maxTailBytes || feed.oldest === null) {
      catalog.settle(feed);
      catalog.save(feed, feed.oldest ?? at);
    }
    if (needsAlarm) store.wakeBy(at + retention.ttlMs);
    retention.makeSpace(batch.charge);
    return { life: feed.life, seq };
  }

  #placeOfRepeat(feed: Feed, from: Sender, { client, n }: Receipt): Place {
    const seq = this.#room.catalog.placeOf(feed, from.id, client, n);
    if (seq) return { life: feed.life, seq };
    throw new SignalboxError("gap", "This was published, but its number is no longer known");
  }

  #drop(feed: Feed): void {
    this.#room.catalog.drop(feed);
    this.#room.store.afterCommit(() => this.subscriptions.reset(keyOf(feed)));
  }
}
