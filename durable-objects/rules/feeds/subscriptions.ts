/** Sends each subscriber its entries, within the window that it has for mail. It is all in the seats. */
import { SignalboxError } from "../../../protocol/errors.ts";
import { type FeedName, keyOf } from "../../../protocol/feeds.ts";
import type { Selection } from "../../../protocol/frames.ts";
import { sizeInAttachment } from "../../shared/sizes.ts";
import type { Parts } from "../parts.ts";
import type { Seated, Subscription } from "../seat.ts";
import { checkReader, type Reading } from "./reading.ts";

/** What the rest of a session leaves of an attachment, and what a subscription takes beside its key. */
const ATTACHMENT_BYTES = 7000;
const SUBSCRIPTION_BYTES = 32;
/**
 * One frame for each who is here comes to no more than this. So those who stop reading cannot fill
 * the runtime's queues, which the others need.
 */
const ROUND_BYTES = 4 << 20;
const MIN_FRAME_BYTES = 8 * 1024;

export class Subscriptions {
  readonly #room: Parts;
  readonly #reading: Reading;

  constructor(room: Parts, reading: Reading) {
    this.#room = room;
    this.#reading = reading;
  }

  add(reader: Seated, tag: number, name: FeedName, selection: Selection): void {
    const { seat } = reader;
    checkReader(name, seat.user);
    const key = keyOf(name);
    const position = this.#reading.locate(this.#room.catalog.find(key), selection);
    const { after, until } = position;
    const others = (seat.subscriptions ?? []).filter(([other]) => other !== tag);
    const added: Subscription = until === undefined ? [tag, key, after] : [tag, key, after, until];
    this.#checkSize([...others, added]);
    seat.subscriptions = after < (until ?? Infinity) ? [...others, added] : others;
    reader.save();
    reader.tell({ type: "position", tag, ...position });
    this.pump(reader);
  }

  remove(reader: Seated, tag: number): void {
    reader.seat.subscriptions = reader.seat.subscriptions?.filter(([other]) => other !== tag);
    reader.save();
  }

  /** Subscriptions take turns, so that one with a backlog holds up no other. */
  pump(reader: Seated): void {
    const queue = reader.seat.subscriptions ?? [];
    let moved = false;
    for (let idle = 0; idle < queue.length; ) {
      const subscription = queue[0] as Subscription;
      const outcome = this.#advance(reader, subscription);
      if (outcome === "blocked") break;
      queue.shift();
      if (subscription[2] !== subscription[3]) queue.push(subscription);
      idle = outcome === "idle" ? idle + 1 : 0;
      moved ||= outcome === "moved";
    }
    if (moved) reader.save();
  }

  readersOf(key: string): Seated[] {
    return [...this.#room.presence.sessions.values()].filter(({ seat }) =>
      seat.subscriptions?.some((subscription) => subscription[1] === key),
    );
  }

  /** The feed has been dropped. Its readers start again, and their pages end. */
  reset(key: string): void {
    const { life } = this.#reading.locate(undefined, {});
    for (const reader of this.readersOf(key)) {
      for (const subscription of reader.seat.subscriptions ?? []) {
        const [tag, own, , until] = subscription;
        if (own !== key) continue;
        subscription[2] = 0;
        if (until !== undefined) this.remove(reader, tag);
        reader.tell({ type: "position", tag, life, after: 0, reset: true, until: until && 0 });
      }
      reader.save();
    }
  }

  #advance(reader: Seated, subscription: Subscription): "moved" | "idle" | "blocked" {
    const { catalog, presence } = this.#room;
    const [tag, key, sent, until] = subscription;
    const feed = catalog.find(key);
    if (!feed || sent >= feed.last) return "idle";
    if (!reader.canTake(0)) return "blocked";
    const maxBytes = Math.max(MIN_FRAME_BYTES, ROUND_BYTES / presence.sessions.size);
    const { event, last } = this.#reading.next(feed, tag, [sent, until ?? feed.last], maxBytes);
    if ("batch" in event && !reader.canTake(event.batch.length)) return "blocked";
    subscription[2] = last;
    reader.tell(event);
    return "moved";
  }

  #checkSize(subscriptions: Subscription[]): void {
    const { MAX_SUBSCRIPTIONS } = this.#room.limits;
    const size = subscriptions.reduce(
      (sum, [, key]) => sum + sizeInAttachment(key) + SUBSCRIPTION_BYTES,
      0,
    );
    if (subscriptions.length <= MAX_SUBSCRIPTIONS && size <= ATTACHMENT_BYTES) return;
    const limit = `${MAX_SUBSCRIPTIONS} subscriptions (MAX_SUBSCRIPTIONS), or fewer with long labels`;
    throw new SignalboxError("too_large", `A connection has at most ${limit}. Stop one first`);
  }
}
