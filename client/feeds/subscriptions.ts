/** The part that reads a room's feeds. Each subscription holds its own position, and asks again from there. */
import type { SignalboxError } from "../../protocol/errors.ts";
import { cursorOf, epochOf, type FeedName, type Position } from "../../protocol/feeds.ts";
import type { ClientFrame, FeedEvent, Selection } from "../../protocol/frames.ts";
import type { Unsubscribe } from "../events.ts";
import { now } from "../host.ts";
import { checkNext, readBatch } from "../log/reader.ts";
import type { RoomClient } from "../room/client.ts";
import { sendEarly } from "../room/early.ts";
import { onceFor } from "../room/internals.ts";
import type { Part } from "../room/part.ts";
import { fromBody, messageLost } from "../service.ts";
import type { EntryInfo, FeedGap } from "./types.ts";

/** A subscription, or with `before`, one page of history. */
export interface Reading extends Omit<Selection, "asOf"> {
  feed: FeedName;
  entry(data: unknown, info: EntryInfo): void;
  gap(gap: FeedGap): void;
  /** After a reconnect, a page begins again. */
  began?(): void;
  /** It has had all that there was as it began. `more` says whether there are entries before its first. */
  caughtUp(more: boolean): void;
  failed(error: SignalboxError): void;
  report(error: SignalboxError): void;
}

interface Subscription {
  reading: Reading;
  since: number;
  /** It could not ask at once, so its "now" is no longer the server's. */
  isDelayed: boolean;
  position: Position | undefined;
  /** The answer to its latest request. */
  start?: Extract<FeedEvent, { type: "position" }> | undefined;
  /** From the first answer, until it has caught up. */
  more?: boolean;
  hasCaughtUp?: boolean;
}

/** No feed has this life, so the server answers it with a reset. */
const LOST: Position = { life: "lost", seq: 0 };

function receive(subscription: Subscription, event: FeedEvent): void {
  const { reading } = subscription;
  const { life } = event;
  if (event.type === "position") {
    subscription.position = { life, seq: event.after };
    subscription.start = event;
    // Version 0.2 tells only a page.
    const more = event.more ?? event.after > 0;
    subscription.more = event.reset || "until" in event ? more : (subscription.more ?? more);
    reading.began?.();
    if (event.reset) reading.gap({ reason: "reset" });
  } else {
    const { position, start } = subscription;
    // A feed that is deleted begins again at 1, so word of that may be what is missing.
    if (!start || !position || (position.seq && epochOf(position.life) !== epochOf(life)))
      throw messageLost();
    const first = event.type === "entries" ? event.seq : (event.first ?? position.seq + 1);
    if (first <= position.seq) throw messageLost();
    checkNext(position, first);
    position.life = life;
    if (event.type === "missed") {
      position.seq = event.last;
      reading.gap({ reason: event.reason, first, last: event.last });
    } else {
      const { from, user, time } = event;
      const deliver = (data: unknown, seq = 0): void => {
        const cursor = cursorOf(life, seq);
        reading.entry(data, user ? { from, user, seq, time, cursor } : { from, seq, time, cursor });
      };
      readBatch(position, event, deliver, reading.report);
    }
  }
  const { position, start, hasCaughtUp, more = false } = subscription;
  if (hasCaughtUp || (position?.seq ?? 0) < (start?.until ?? start?.last ?? 0)) return;
  subscription.hasCaughtUp = true;
  reading.caughtUp(more);
}

function addSubscriptions(client: RoomClient): (reading: Reading) => Unsubscribe {
  const subscriptions = new Map<number, Subscription>();
  /** Those of which this connection has not been told that they have come, or gone. */
  let news = new Set<number>();
  let tags = 0;
  let hasJoined = !!client.welcome;

  function frameOf(tag: number): ClientFrame {
    const subscription = subscriptions.get(tag);
    if (!subscription) return { type: "unsubscribe", tag };
    const { reading, position, isDelayed, since } = subscription;
    const { feed, last, before } = reading;
    const asOf = isDelayed && client.welcome ? client.timeAt(since) : undefined;
    const selection =
      before !== undefined ? { last, before } : position ? { after: position } : { last, asOf };
    subscription.start = undefined;
    return { type: "subscribe", tag, feed, ...selection };
  }

  function announce(tag: number): void {
    news.add(tag);
    client.schedule();
  }

  const part: Part = {
    take() {
      const frames = [...news].map(frameOf);
      news.clear();
      // The answer to a subscription may wait behind mail, so a probe shows that it has got through.
      return frames.length ? [...frames, { type: "probe", tag: 0 }] : frames;
    },
    rewind() {
      news = new Set(subscriptions.keys());
      for (const subscription of subscriptions.values()) subscription.isDelayed = true;
    },
    receive(frame) {
      const subscription = "tag" in frame && subscriptions.get(frame.tag);
      if (subscription && frame.type === "unsubscribed")
        subscription.reading.failed(fromBody(frame));
      else if (subscription && "life" in frame) receive(subscription, frame as FeedEvent);
      // One that has had nothing has no life to be judged by, so a room that was wiped must tell it.
      else if (frame.type === "welcome") {
        // The first welcome's reset is of the mail's cursor, from an earlier run.
        if (frame.reset && hasJoined)
          for (const each of subscriptions.values())
            if (!each.position?.seq) each.position = { ...LOST };
        hasJoined = true;
      }
    },
  };
  // They go before the messages of the same tick.
  client.parts = [part, ...client.parts];
  sendEarly(client, part);

  return (reading) => {
    const tag = ++tags;
    const { session } = client.connection;
    const isDelayed = !session || !!session.pause || !!client.isHeld;
    subscriptions.set(tag, { reading, since: now(), isDelayed, position: reading.after });
    announce(tag);
    return () => {
      if (subscriptions.delete(tag) && !news.delete(tag)) announce(tag);
    };
  };
}

/** Gives the function that ends it. */
export const read = (client: RoomClient, reading: Reading): Unsubscribe =>
  onceFor(client, "subscriptions", addSubscriptions)(reading);
