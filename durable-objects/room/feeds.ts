/** A feed is a log that any number of members read, and that age and size trim. */
import { tooLarge } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { type FeedName, keyOf } from "../../protocol/feeds.ts";
import type { Range } from "../../protocol/frames.ts";
import type { FeedStatistics } from "../../protocol/statistics.ts";
import type { CheckedBatch } from "../log/batches.ts";
import type { Log } from "../log/log.ts";
import { merge, subtract, within } from "../log/ranges.ts";
import type { Readers } from "../log/readers.ts";
import { isKept } from "../log/reading.ts";
import type { Sender } from "../log/rows.ts";
import type { Limits } from "../shared/settings.ts";
import type { Feed, FeedCatalog } from "./feed-catalog.ts";
import type { Events } from "./notify/events.ts";
import type { Policy } from "./policy.ts";
import { SLACK, shrink, tidyFeeds } from "./retention.ts";
import type { Scheduler } from "./scheduler.ts";
import { Subscriptions } from "./subscriptions.ts";

export class Feeds implements Policy<FeedName> {
  readonly subscriptions: Subscriptions;
  readonly #catalog: FeedCatalog;
  readonly #readers: Readers;
  readonly #scheduler: Scheduler;
  readonly #events: Events;
  readonly #limits: Limits;

  constructor(
    catalog: FeedCatalog,
    readers: Readers,
    scheduler: Scheduler,
    events: Events,
    limits: Limits,
  ) {
    this.#events = events;
    this.subscriptions = new Subscriptions(catalog, readers, limits);
    this.#catalog = catalog;
    this.#readers = readers;
    this.#scheduler = scheduler;
    this.#limits = limits;
    scheduler.add(() => tidyFeeds(catalog, limits.MAX_FEED_BYTES));
  }

  readonly keyOf = keyOf;

  find(name: FeedName): Log | undefined {
    return this.#catalog.find(keyOf(name))?.log;
  }

  forgottenUpTo(): number {
    return this.#catalog.state.get().forgottenUpTo;
  }

  checkSpace(name: FeedName, _from: Sender, { charge }: CheckedBatch): void {
    const { MAX_FEED_BYTES, MAX_FEEDS } = this.#limits;
    if (charge > MAX_FEED_BYTES)
      throw tooLarge("entry (see MAX_FEED_BYTES)", charge, MAX_FEED_BYTES);
    if (this.find(name) || this.#catalog.state.get().logs < MAX_FEEDS) return;
    const empty = this.#catalog.empty();
    const message = `The room has ${MAX_FEEDS} feeds (MAX_FEEDS). Use fewer labels, or more rooms`;
    if (!empty) throw new SignalboxError("room_full", message);
    this.#drop(empty, true);
  }

  open<Result>(name: FeedName, append: (log: Log) => Result): Result {
    const catalog = this.#catalog;
    const { MAX_FEED_BYTES } = this.#limits;
    const feed = catalog.find(keyOf(name)) ?? catalog.create(name);
    const { log } = feed;
    const { last, bytes, count } = log.head;
    const result = append(log);
    const { head } = log;
    // The room's count leaves out each feed's tail, so those are kept to a small part of its limit.
    const room = catalog.state.get();
    const uncounted = head.bytes - (feed.counted?.bytes ?? 0);
    const isOver = room.bytes + uncounted > MAX_FEED_BYTES;
    if (!count || isOver || uncounted > (MAX_FEED_BYTES * SLACK) / room.logs) log.saveTail();
    const spared = { feed, first: last + 1, bytes: head.bytes - bytes };
    if (!shrink(catalog, MAX_FEED_BYTES, spared)) this.#scheduler.wakeBy(head.lastAt);
    else if (!count) this.#scheduler.wakeBy(head.lastAt + catalog.logs.ttlMs);
    return result;
  }

  /** For the operator. Deletes one entry, or without a number, the feed. The rest keep their numbers. */
  delete(name: FeedName, seq: number | undefined): void {
    const feed = this.#catalog.find(keyOf(name));
    if (!feed)
      throw new SignalboxError("not_found", "The room has no such feed. See its statistics");
    if (seq === undefined) this.#drop(feed, false);
    else if (isKept(feed.log, seq)) this.erase(name, [[seq, seq]]);
    else throw new SignalboxError("not_found", "The feed keeps no entry with this number");
  }

  /** Gives the ranges that are left for another call. */
  erase(name: FeedName, ranges: Range[]): Range[] {
    const log = this.find(name) as Log;
    return log.store.db.transaction(() => {
      const kept = ranges.flatMap(([first, last]) =>
        [...log.scan(first - 1, last)].flatMap((row) => within(log.keptIn(row), [first, last])),
      );
      const left = log.remove(ranges, true);
      for (const range of subtract(merge(kept), left)) this.#events.removed(name, range);
      return left;
    });
  }

  /** Deletes one slice of the rows that dropped feeds have left, and says whether that was all. */
  clearDropped(): boolean {
    return this.#catalog.logs.clearVacated();
  }

  /** The names of all. It reads as it is asked. */
  *names(): Iterable<FeedName> {
    for (let key = "", isDone = false; !isDone; ) {
      const names = this.#catalog.after(key, 100).map(({ name }) => name);
      yield* names;
      [key, isDone] = [keyOf(names.at(-1) ?? {}), !names.length];
    }
  }

  statistics(): FeedStatistics[] {
    return Array.from(this.names(), (name) => {
      const { count: entries, last, bytes, oldestAt: oldest } = (this.find(name) as Log).head;
      const subscribers = this.#readers.of(keyOf(name)).size;
      return { label: name.label, user: name.user, entries, last, bytes, oldest, subscribers };
    });
  }

  #drop(feed: Feed, forgotten: boolean): void {
    const { db } = this.#catalog.logs;
    db.transaction(() => {
      if (!this.#catalog.drop(feed, forgotten)) this.#scheduler.wakeBy(db.host.now());
      if (!forgotten) this.#events.removed(feed.name);
    });
    this.subscriptions.reset(keyOf(feed.name));
  }
}
