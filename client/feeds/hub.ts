/** What the feeds of one room share: their lanes in the outbox, and their subscriptions on the connection. */
import { type FeedName, keyOf } from "../../protocol/feeds.ts";
import type { ClientFrame, ServerFrame } from "../../protocol/frames.ts";
import type { Extension, RoomClient } from "../room/room-client.ts";
import { fromBody } from "../service.ts";
import type { Reader } from "./reader.ts";

export class Hub implements Extension {
  readonly #client: RoomClient;
  /** The outbox knows a lane by this object, so all who publish to a feed must have the same. */
  readonly #lanes = new Map<string, FeedName>();
  readonly #readers = new Map<number, Reader>();
  /** The readers of which this connection has not been told that they have come, or gone. */
  #news = new Set<number>();
  #tags = 0;

  constructor(client: RoomClient) {
    this.#client = client;
  }

  laneOf(name: FeedName): FeedName {
    const key = keyOf(name);
    if (!this.#lanes.has(key)) this.#lanes.set(key, name);
    return this.#lanes.get(key) as FeedName;
  }

  /** Gives the function that removes it. */
  add(reader: Reader): () => void {
    const tag = ++this.#tags;
    this.#readers.set(tag, reader);
    this.#announce(tag);
    if (this.#client.connection.line?.paused !== false) reader.delayed = true;
    return () => {
      if (this.#readers.delete(tag) && !this.#news.delete(tag)) this.#announce(tag);
    };
  }

  take(): ClientFrame[] {
    const frames = [...this.#news].map((tag): ClientFrame => {
      const request = this.#readers.get(tag)?.request();
      return request ? { type: "subscribe", tag, ...request } : { type: "unsubscribe", tag };
    });
    this.#news.clear();
    return frames;
  }

  receive(frame: ServerFrame): void {
    if (frame.type === "welcome") {
      this.#news = new Set(this.#readers.keys());
      for (const reader of this.#readers.values()) reader.reconnected(frame.reset);
    } else if (frame.type === "published" || frame.type === "unpublished") {
      const { outbox } = this.#client;
      const lane = this.laneOf(frame.feed);
      if (frame.type === "published") outbox.settle(lane, frame.n, undefined, frame);
      else outbox.settle(lane, frame.n, fromBody(frame));
      if (!outbox.pending(lane).length) this.#lanes.delete(keyOf(lane));
    } else if (frame.type === "early" && frame.feed) {
      this.#client.outbox.restart(this.laneOf(frame.feed), frame.n);
    } else if (frame.type === "unsubscribed") {
      this.#readers.get(frame.tag)?.fail(fromBody(frame));
    } else if ("tag" in frame && "life" in frame) {
      this.#readers.get(frame.tag)?.receive(frame);
    }
  }

  #announce(tag: number): void {
    this.#news.add(tag);
    this.#client.schedule();
  }
}
