/** What feeds let go of by themselves: entries that are too old, and the oldest of the largest feeds. */
import { keyOf } from "../../protocol/feeds.ts";
import type { Feed, FeedCatalog } from "./feed-catalog.ts";
import { ALARM_SPACING, type Outlook } from "./scheduler.ts";

/** Trimming goes this far below the limit, so that one round of bookkeeping serves many publishes. */
export const SLACK = 1 / 16;

/** The newest entries of a feed, which their own publishing does not trim. */
export interface Spared {
  feed: Feed;
  first: number;
  bytes: number;
}

/** The size down to which the largest must be cut, for them to give up `excess` between them. */
function levelFor(feeds: { bytes: number; least: number }[], excess: number): number {
  const freedAt = (level: number): number =>
    feeds.reduce((sum, { bytes, least }) => sum + Math.max(0, bytes - Math.max(level, least)), 0);
  let [low, high] = [0, feeds[0]?.bytes ?? 0];
  while (high - low > 1) {
    const middle = Math.floor((low + high) / 2);
    if (freedAt(middle) >= excess) low = middle;
    else high = middle;
  }
  return low;
}

/** Trims one slice, if the room's feeds are over their limit. Says whether that was enough. */
export function shrink(catalog: FeedCatalog, maxBytes: number, spared?: Spared): boolean {
  const total = (): number => catalog.state.get().bytes;
  const goal = Math.max(spared?.bytes ?? 0, maxBytes * (1 - SLACK));
  // The alarm goes on down to the goal, since each round reads the row of every feed.
  catalog.isShrinking &&= total() > goal;
  if (total() <= maxBytes && !(catalog.isShrinking && !spared)) return true;
  const sparedKey = spared && keyOf(spared.feed.name);
  const feeds = catalog
    .bySize()
    .map((each) => ({ ...each, least: each.key === sparedKey ? (spared?.bytes ?? 0) : 0 }));
  let excess = total() - goal;
  const level = levelFor(feeds, excess);
  const isSpent = catalog.logs.db.meter.startSlice();
  for (const { key, bytes } of feeds) {
    if (excess <= 0 || bytes <= level || isSpent()) break;
    const { log } = catalog.find(key) as Feed;
    const keptFrom = key === sparedKey ? (spared?.first ?? 0) : Infinity;
    const before = log.head.bytes;
    const target = Math.max(level, before - excess);
    log.trim((row) => log.head.bytes > target && row.first < keptFrom);
    excess -= before - log.head.bytes;
  }
  catalog.isShrinking = excess > 0 && isSpent();
  return !catalog.isShrinking;
}

/** The alarm's work on feeds. */
export function tidyFeeds(catalog: FeedCatalog, maxBytes: number): Outlook {
  const { db, ttlMs } = catalog.logs;
  const now = db.host.now();
  const isSpent = db.meter.startSlice();
  const dueOf = (feed: Feed | undefined): number => (feed?.head.oldestAt ?? Infinity) + ttlMs;
  return db.transaction(() => {
    let oldest = catalog.oldest();
    for (; oldest && dueOf(oldest) <= now && !isSpent(); oldest = catalog.oldest())
      oldest.log.expire();
    const finished = [dueOf(oldest) > now, shrink(catalog, maxBytes), catalog.logs.clearVacated()];
    if (finished.includes(false)) return { due: now, keepsRoom: true };
    return { due: Math.max(dueOf(oldest), now + ttlMs * ALARM_SPACING), keepsRoom: !!oldest };
  });
}
