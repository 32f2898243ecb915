import type { SignalboxError } from "../../protocol/errors.ts";
import type { FeedName } from "../../protocol/feeds.ts";
import type { Subscribe, Unsubscribe } from "../events.ts";
import { attached } from "../host.ts";
import type { RoomClient } from "../room/client.ts";
import type { Data, Gap } from "../room/types.ts";

export type FeedOptions = FeedName;

export interface Published {
  seq: number;
  /** Opaque text, for `after` and `before`. */
  cursor: string;
}

export interface EntryInfo extends Published {
  /** The publisher's id and user, as the server knows them. */
  from: string;
  user?: string | undefined;
  /** The server's, in ms. */
  time: number;
}

export interface Entry<Item = Data> extends EntryInfo {
  data: Item;
}

/** As for mail, or the operator has deleted the entries `first` to `last`. */
export type FeedGap = Gap | { reason: "deleted"; first: number; last: number };

export interface SubscribeOptions {
  /** Go on after this cursor. */
  after?: string | null | undefined;
  /** Without a cursor, begin with this many of the latest entries. `Infinity` is all that are kept. */
  last?: number | undefined;
  /**
   * Called once, when it has had all that there was as the server took the subscription. Whatever anyone
   * publishes after that comes too. `more` says whether the feed has entries before the first that it got.
   */
  onCaughtUp?: ((state: { more: boolean }) => unknown) | undefined;
}

export interface HistoryOptions {
  before?: string | null | undefined;
  /** 50 by default. */
  limit?: number | undefined;
}

export interface Page<Item = Data> {
  /** Oldest first. */
  entries: Entry<Item>[];
  /** Whether there are older ones. */
  more: boolean;
}

export interface Feed<Item = Data> {
  /** Resolves when the entry is committed. */
  publish(data: Item): Promise<Published>;
  /** Each entry once and in order: by default, those from now on. */
  subscribe(
    listener: (data: Item, info: EntryInfo) => unknown,
    options?: SubscribeOptions,
  ): Unsubscribe;
  history(options?: HistoryOptions): Promise<Page<Item>>;
  onGap: Subscribe<[gap: FeedGap]>;
  onError: Subscribe<[error: SignalboxError]>;
  /** Ends its subscriptions. What has been published is still stored. */
  close(): void;
}

/** What a feed offers to `secureFeed`. */
export interface FeedInternals extends FeedName {
  room: string;
  client: RoomClient;
  isOpen(): boolean;
  /** Gives an error to the feed's listeners, or if it has none, to the room's. */
  report(error: SignalboxError): void;
}

export const internalsOfFeed = (feed: object): FeedInternals | undefined => attached(feed, "feed");
