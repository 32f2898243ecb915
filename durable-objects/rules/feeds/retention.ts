/** What feeds let go of: what is too old, the oldest when they are too large, and what the operator deletes. */
import type { Limits } from "../../shared/settings.ts";
import { remaining, without } from "../batches.ts";
import type { Entry } from "../log.ts";
import type { Store } from "../store.ts";
import type { Catalog, Feed } from "./catalog.ts";

/** Trimming goes this far below the limit, so that one round of bookkeeping serves many publishes. */
export const SLACK = 1 / 16;
const FEEDS_AT_ONCE = 64;
const BATCHES_AT_ONCE = 1000;

export class Retention {
  readonly #store: Store;
  readonly #catalog: Catalog;
  readonly #maxBytes: number;
  readonly ttlMs: number;

  constructor(store: Store, catalog: Catalog, limits: Limits) {
    this.#store = store;
    this.#catalog = catalog;
    this.#maxBytes = limits.MAX_FEED_BYTES;
    this.ttlMs = limits.FEED_TTL_SECONDS * 1000;
  }

  /** When the oldest entry of the room expires. */
  due(): number {
    return (this.#catalog.oldest(1)[0]?.oldest ?? Infinity) + this.ttlMs;
  }

  /** After a publish of this many bytes, which are not themselves trimmed. */
  makeSpace(spared: number): void {
    if (this.#catalog.bytes <= this.#maxBytes || this.trim(spared)) return;
    this.#store.wakeBy(this.#store.host.now());
  }

  /** Takes the oldest batches of the room, as many as may go at once. Says whether that was enough. */
  trim(spared = 0): boolean {
    const catalog = this.#catalog;
    const expiredAt = this.#store.host.now() - this.ttlMs;
    const feeds = catalog.oldest(FEEDS_AT_ONCE + 1);
    const horizon = feeds.splice(FEEDS_AT_ONCE)[0]?.oldest ?? Infinity;
    const target = Math.max(spared, this.#maxBytes * (1 - SLACK));
    let excess = catalog.bytes > this.#maxBytes ? catalog.bytes - target : 0;
    /** The oldest batch that is left of each feed that has been trimmed. */
    const heads = new Map<Feed, Entry | undefined>();
    const ageOf = (feed: Feed): number =>
      (heads.has(feed) ? heads.get(feed)?.at : feed.oldest) ?? Infinity;

    this.#store.transaction(() => {
      for (let batches = 0; feeds.length && batches < BATCHES_AT_ONCE; batches++) {
        const feed = feeds.reduce((a, b) => (ageOf(b) < ageOf(a) ? b : a));
        const at = ageOf(feed);
        if (at === Infinity || at > horizon || (at > expiredAt && excess <= 0)) break;
        catalog.settle(feed);
        const row = heads.get(feed) ?? (catalog.log.after(feed.box, 0) as Entry);
        catalog.log.remove(feed.box, row);
        catalog.recount(feed, row, -1);
        feed.floor = row.last;
        excess -= row.charge;
        heads.set(feed, catalog.log.after(feed.box, row.last));
      }
      for (const [feed, head] of heads) catalog.save(feed, head?.at ?? null);
    });
    const oldest = Math.min(horizon, ...feeds.map(ageOf));
    return oldest === Infinity || (oldest > expiredAt && catalog.bytes <= this.#maxBytes);
  }

  /** Says whether there was such an entry. The others keep their numbers. */
  deleteEntry(feed: Feed, seq: number): boolean {
    const catalog = this.#catalog;
    const { log } = catalog;
    const row = seq <= feed.last ? log.after(feed.box, seq - 1) : undefined;
    const batch = row && log.contents(feed.box, row);
    const kept = batch ? remaining(batch, row.first) : [];
    if (!batch || !kept.some(([first, last]) => first <= seq && seq <= last)) return false;
    this.#store.transaction(() => {
      catalog.settle(feed);
      const { bytes, ...left } = without(batch, row.first, [[seq, seq]]);
      if (left.count) log.rewrite(feed.box, row, { ...row, ...left }, bytes);
      else log.remove(feed.box, row);
      catalog.recount(feed, row, -1);
      catalog.recount(feed, left, 1);
      catalog.save(feed, log.after(feed.box, 0)?.at ?? null);
    });
    return true;
  }
}
