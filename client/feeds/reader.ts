/** One subscription, or one page of history. It holds its own position, and asks again from there. */
import { decodeMessage, walkBatch } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { cursorOf, epochOf, type FeedName, type Position } from "../../protocol/feeds.ts";
import type { FeedEvent, Selection } from "../../protocol/frames.ts";
import { messageLost } from "../service.ts";
import type { EntryInfo, FeedGap } from "./types.ts";

export interface ReaderEvents {
  entry(data: unknown, info: EntryInfo): void;
  gap(gap: FeedGap): void;
  report(error: SignalboxError): void;
  /** The server has refused it. */
  failed(error: SignalboxError): void;
  /** For a page: it begins, or begins again, or is complete. */
  began?(): void;
  ended?(more: boolean): void;
}

/** No feed has this life, so the server answers it with a reset. */
const LOST: Position = { life: "lost", seq: 0 };

export class Reader {
  /** It could not ask at once, so its "now" is no longer the server's. */
  delayed = false;
  readonly #feed: FeedName;
  readonly #wanted: Selection;
  readonly #events: ReaderEvents;
  /** All up to here has been delivered, or reported as a gap. */
  #place: Position | undefined;
  /** The server has answered its latest request. */
  #positioned = false;
  #page: { until?: number | undefined; more?: boolean | undefined } = {};

  constructor(feed: FeedName, wanted: Selection, events: ReaderEvents) {
    this.#feed = feed;
    this.#wanted = wanted;
    this.#events = events;
    this.#place = wanted.after;
  }

  request(): Selection & { feed: FeedName } {
    const { last, before, asOf } = this.#wanted;
    const feed = this.#feed;
    this.#positioned = false;
    if (before !== undefined) return { feed, last, before };
    return this.#place
      ? { feed, after: this.#place }
      : { feed, last, asOf: this.delayed ? asOf : undefined };
  }

  /** A reader that has had nothing has no life to be judged by, so a room that was wiped must tell it. */
  reconnected(roomWasReset: boolean): void {
    this.delayed = true;
    if (roomWasReset && !this.#place?.seq) this.#place = LOST;
  }

  fail(error: SignalboxError): void {
    this.#events.failed(error);
  }

  receive(event: FeedEvent): void {
    const events = this.#events;
    const { life } = event;
    if (event.type !== "position" && !this.#continuesAt(event)) throw messageLost();
    if (event.type === "position") {
      this.#positioned = true;
      this.#place = { life, seq: event.after };
      this.#page = event;
      events.began?.();
      if (event.reset) events.gap({ reason: "reset" });
    } else if (event.type === "missed") {
      const { reason, last } = event;
      const first = (this.#place?.seq ?? 0) + 1;
      this.#place = { life, seq: last };
      events.gap({ reason, first, last });
    } else {
      this.#place = { life, seq: this.#deliver(event) };
    }
    const { until = Infinity, more = false } = this.#page;
    if (this.#place.seq >= until) events.ended?.(more);
  }

  /** A feed that is deleted begins again at 1, so word of that may be what is missing. */
  #continuesAt(event: Exclude<FeedEvent, { type: "position" }>): boolean {
    const { life = "", seq = 0 } = this.#place ?? {};
    const first = event.type === "entries" ? event.seq : (event.first ?? seq + 1);
    const isSameFeed = !seq || epochOf(life) === epochOf(event.life);
    return this.#positioned && first === seq + 1 && isSameFeed;
  }

  /** Gives the number of the last. */
  #deliver({
    life,
    seq: first,
    from,
    user,
    time,
    batch,
  }: Extract<FeedEvent, { type: "entries" }>): number {
    let seq = first - 1;
    walkBatch(batch, (kind, _label, start, end) => {
      const cursor = cursorOf(life, ++seq);
      let data: unknown;
      try {
        data = decodeMessage(kind, batch.subarray(start, end));
      } catch (cause) {
        const message = `Skipped entry ${seq}, which is unreadable`;
        return this.#events.report(new SignalboxError("bad_value", message, cause));
      }
      this.#events.entry(
        data,
        user ? { from, user, seq, time, cursor } : { from, seq, time, cursor },
      );
    });
    return seq;
  }
}
