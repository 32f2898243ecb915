/** Who reads which feed, and from where. Nothing here is stored: a reader rests in its session's attachment. */
import { SignalboxError } from "../../protocol/errors.ts";
import { type FeedName, keyOf, nameOfKey, type Position } from "../../protocol/feeds.ts";
import type { FeedEvent, Selection } from "../../protocol/frames.ts";
import type { Log } from "../log/log.ts";
import type { Readers } from "../log/readers.ts";
import {
  firstAfter,
  floorOf,
  isPositionOf,
  lastBefore,
  lifeAt,
  read,
  type Step,
  stepBack,
} from "../log/reading.ts";
import { refusalOf } from "../shared/faults.ts";
import { checkMayUse, type Rights, sizeOfClaims } from "../shared/rights.ts";
import type { Limits } from "../shared/settings.ts";
import { sizeInAttachment } from "../shared/sizes.ts";
import type { Feed, FeedCatalog } from "./feed-catalog.ts";
import type { Member, Participant } from "./participant.ts";

export type Start = Omit<Extract<FeedEvent, { type: "position" }>, "type" | "tag">;

/** What the rest of a session leaves of an attachment, and what a subscription takes beside its key. */
const ATTACHMENT_BYTES = 7000;
const SUBSCRIPTION_BYTES = 32;
/** A `feeds` claim that is longer than this takes from them. */
const CLAIM_BYTES = 1500;

export class Subscriptions {
  readonly #catalog: FeedCatalog;
  readonly #readers: Readers;
  readonly #limits: Limits;

  constructor(catalog: FeedCatalog, readers: Readers, limits: Limits) {
    this.#catalog = catalog;
    this.#readers = readers;
    this.#limits = limits;
  }

  add(session: Member, tag: number, name: FeedName, selection: Selection): void {
    if (name.user !== undefined && name.user !== session.member.user) {
      const message = "Only its own user may read this feed. Join as that `user`";
      throw new SignalboxError("forbidden", message);
    }
    if (name.user === undefined) checkMayUse(session.rights, "r", name.label);
    const key = keyOf(name);
    const others = [...session.readers].filter((other) => (other.tag ?? tag) !== tag);
    this.#checkSize([key, ...others.map((reader) => reader.key)], session.rights);
    const feed = this.#catalog.find(key);
    const start = this.#locate(feed, selection);
    const { after, until } = start;
    this.remove(session, tag);
    if (after !== until) {
      const position = after < (feed?.log.end.last ?? 0) ? after : undefined;
      const reader = { key, tag, position, until, recipient: session };
      session.readers.add(reader);
      this.#readers.add(reader);
    }
    const log = feed?.log;
    // It takes a row to find out, which only one who asks for the latest entries has a use for.
    const floor = log && selection.last && !selection.after ? floorOf(log) : undefined;
    const more =
      floor === undefined ? undefined : after > floor && firstAfter(log as Log, floor) <= after;
    const last = until === undefined ? (log?.end.last ?? 0) : undefined;
    session.tell([{ type: "position", tag, ...start, last, more }]);
  }

  remove(session: Participant, tag: number): void {
    for (const reader of session.readers) {
      if (reader.tag === tag && session.readers.delete(reader)) this.#readers.remove(reader);
    }
    session.save();
  }

  /** The session has other rights now. Ends the subscriptions that those do not allow. */
  recheck(session: Participant): void {
    const kept: string[] = [];
    for (const { key, tag } of [...session.readers]) {
      if (tag === undefined) continue;
      try {
        const { label, user } = nameOfKey(key);
        if (user === undefined) checkMayUse(session.rights, "r", label);
        this.#checkSize([key, ...kept], session.rights);
        kept.push(key);
      } catch (error) {
        this.remove(session, tag);
        session.tell([{ type: "unsubscribed", tag, ...refusalOf(error, "native") }]);
      }
    }
  }

  /** Reads at most `limit` entries, and about `maxBytes`, without a session. */
  read(
    rights: Rights,
    name: FeedName,
    selection: Selection,
    limit: number,
    maxBytes: number,
  ): Start & { steps: Step[]; last: number } {
    // Only its own user is admitted to a request for a user's feed.
    if (name.user === undefined) checkMayUse(rights, "r", name.label);
    this.#checkPage(limit);
    const feed = this.#catalog.find(keyOf(name));
    const start = this.#locate(feed, selection);
    const last = feed?.log.end.last ?? 0;
    const steps: Step[] = [];
    let [after, left, size] = [start.after, limit, 0];
    while (feed && after < last && left > 0 && size < maxBytes) {
      // What is gone does not count against the limit.
      const first = firstAfter(feed.log, Math.max(after, floorOf(feed.log)));
      for (const step of read(feed.log, after, Math.min(first + left - 1, last), maxBytes - size)) {
        steps.push(step);
        after = step.last;
        if (step.type !== "messages") continue;
        left -= step.last - step.first + 1;
        size += step.size;
      }
    }
    return { ...start, steps, last };
  }

  /** The feed has been dropped. Its readers start again, and their pages end. */
  reset(key: string): void {
    const { life } = this.#locate(undefined, {});
    for (const reader of this.#readers.of(key)) {
      const { tag = 0, until } = reader;
      const session = reader.recipient as Member;
      reader.position = undefined;
      if (until === undefined) session.save();
      else this.remove(session, tag);
      session.tell([{ type: "position", tag, life, after: 0, reset: true, until: until && 0 }]);
    }
  }

  #locate(feed: Feed | undefined, { after, last: count = 0, asOf, before }: Selection): Start {
    const absentSince = feed?.absentSince ?? this.#catalog.state.get().droppedAt;
    // One who comes before the first entry is given this, which holds until any feed is dropped.
    const beforeFirst = `new${absentSince}`;
    const log = feed?.log;
    const floor = log ? floorOf(log) : 0;
    const isKnown = ({ life, seq }: Position): boolean =>
      life === beforeFirst ? !seq : !!log && isPositionOf(log, { life, seq });
    const given = before ?? after;
    const reset = !!given && !isKnown(given);
    const at = (seq: number): Start => ({
      life: log ? lifeAt(log, seq) : beforeFirst,
      reset,
      after: seq,
    });
    if (before === undefined && after) {
      return reset || !after.seq
        ? at(reset ? floor : 0)
        : { life: after.life, reset, after: after.seq };
    }
    // While the reader could not ask, a feed was dropped that may have been this one.
    if (asOf !== undefined && absentSince >= asOf) return { ...at(floor), reset: true };

    if (before !== undefined) this.#checkPage(count);
    let end = before ? before.seq - 1 : (log?.end.last ?? 0);
    if (log && asOf !== undefined && !before) end = lastBefore(log, asOf);
    if (reset || end < 0) end = 0;
    // More than a page is not walked, so there deleted entries count too.
    const walks = log && count <= this.#limits.MAX_PAGE_ENTRIES;
    const start = walks
      ? stepBack(log, end, count, floor)
      : Math.min(end, Math.max(floor, end - count));
    if (before === undefined) return at(start);
    return { ...at(start), until: end };
  }

  #checkPage(entries: number): void {
    const { MAX_PAGE_ENTRIES } = this.#limits;
    if (entries <= MAX_PAGE_ENTRIES) return;
    const message = `A page has at most ${MAX_PAGE_ENTRIES} entries (MAX_PAGE_ENTRIES). Lower the limit`;
    throw new SignalboxError("too_large", message);
  }

  #checkSize(keys: string[], rights: Rights): void {
    const { MAX_SUBSCRIPTIONS } = this.#limits;
    const allowed = ATTACHMENT_BYTES - Math.max(0, sizeOfClaims(rights) - CLAIM_BYTES);
    const size = keys.reduce((sum, each) => sum + sizeInAttachment(each) + SUBSCRIPTION_BYTES, 0);
    if (keys.length <= MAX_SUBSCRIPTIONS && size <= allowed) return;
    const limit = `${MAX_SUBSCRIPTIONS} subscriptions (MAX_SUBSCRIPTIONS), or fewer with long labels`;
    throw new SignalboxError("too_large", `A connection has at most ${limit}. Stop one first`);
  }
}
