import { useMemo, useSyncExternalStore } from "react";
import { SignalboxError } from "../../protocol/errors.ts";
import { quiet, type Unsubscribe } from "../events.ts";
import { lostEntries, openFeed } from "../feeds/feed.ts";
import type { Entry, Feed, FeedGap, FeedOptions, Published } from "../feeds/types.ts";
import { internalsOf } from "../room/internals.ts";
import type { Data, Room } from "../room/types.ts";

export interface UseFeedOptions extends FeedOptions {
  /** How many entries to begin with, and for `loadMore` to add. 50 by default. */
  last?: number | undefined;
}

export interface FeedState<Item = Data> {
  /** Oldest first. */
  entries: Entry<Item>[];
  publish(data: Item): Promise<Published>;
  /** Adds older entries, if there are `more`. */
  loadMore(): Promise<void>;
  more: boolean;
  /** The entries that were missed. For a component that never reads this, each is an `error`. */
  gaps: FeedGap[];
  /** The latest failure, until a publish has worked. If never read, it goes to the room's `onError`. */
  error: SignalboxError | undefined;
}

const PAGE = 50;

/** What one component shows of a feed. */
class View<Item> {
  readonly empty: FeedState<Item>;
  state: FeedState<Item>;
  #values: FeedState<Item>;
  /** Reading `gaps` or `error` is a component's way to listen for them. */
  readonly #listensFor = new Set<"gaps" | "error">();
  readonly #room: Room | undefined;
  readonly #name: FeedOptions;
  readonly #last: number;
  #feed: Feed<Item> | undefined;
  #onChange = (): void => {};
  #loading: Promise<void> | undefined;
  /** This tick's entries, which are added together. */
  #arrived: Entry<Item>[] = [];

  constructor(room: Room | undefined, name: FeedOptions, last: number) {
    this.#room = room;
    this.#name = name;
    this.#last = last;
    const publish = (data: Item): Promise<Published> => this.#publish(data);
    const loadMore = (): Promise<void> => this.#loadMore();
    this.#values = { entries: [], more: false, gaps: [], error: undefined, publish, loadMore };
    this.state = this.empty = this.#snapshot();
  }

  readonly subscribe = (onChange: () => void): Unsubscribe => {
    if (!this.#room) return () => {};
    const feed = openFeed<Item>(this.#room, this.#name);
    [this.#feed, this.#onChange, this.state] = [feed, onChange, this.empty];
    this.#values = { ...this.#values, entries: [], more: false, gaps: [], error: undefined };
    feed.onError((error) => {
      if (this.#feed === feed) this.#fail(error);
      // The component has gone. Its pages end as `closed`, but a publish that fails is still news.
      else if (error.code !== "closed") this.#report(error);
    });
    feed.onGap((gap) => this.#addGap(gap));
    quiet(this.#follow(feed));
    return () => {
      this.#feed = this.#loading = undefined;
      this.#arrived = [];
      feed.close();
    };
  };

  async #follow(feed: Feed<Item>): Promise<void> {
    const last = this.#last;
    const add = (data: Item, info: Omit<Entry<Item>, "data">): void => {
      if (this.#arrived.push({ data, ...info }) > 1) return;
      queueMicrotask(() =>
        this.#set({ entries: [...this.state.entries, ...this.#arrived.splice(0)] }),
      );
    };
    // Neither of these is a page.
    if (last === 0 || last === Infinity) return void feed.subscribe(add, { last });
    const { entries, more } = await feed.history({ limit: last });
    if (this.#feed !== feed) return;
    this.#set({ entries, more });
    feed.subscribe(add, { after: entries[entries.length - 1]?.cursor, last: Infinity });
  }

  #addGap(gap: FeedGap): void {
    const gaps = [...this.#values.gaps, gap];
    if (gap.reason === "reset") this.#arrived = [];
    this.#set(gap.reason === "reset" ? { gaps, entries: [], more: false } : { gaps });
    const error = this.#listensFor.has("gaps") ? undefined : lostEntries(gap);
    if (error) this.#fail(error);
  }

  #fail(error: SignalboxError): void {
    this.#set({ error });
    if (!this.#listensFor.has("error")) this.#report(error);
  }

  #report(error: SignalboxError): void {
    internalsOf(this.#room as Room)?.client.report(error);
  }

  #set(changes: Partial<FeedState<Item>>): void {
    this.#values = { ...this.#values, ...changes };
    this.state = this.#snapshot();
    this.#onChange();
  }

  #snapshot(): FeedState<Item> {
    const [values, listensFor] = [this.#values, this.#listensFor];
    return {
      ...values,
      get gaps() {
        listensFor.add("gaps");
        return values.gaps;
      },
      get error() {
        listensFor.add("error");
        return values.error;
      },
    };
  }

  #publish(data: Item): Promise<Published> {
    if (!this.#room) {
      const error = new SignalboxError(
        "closed",
        'There is no room yet. Publish once its status is "up"',
      );
      console.error(error);
      return quiet(Promise.reject(error));
    }
    // A child's effect may run before this has subscribed.
    const feed = this.#feed ?? openFeed<Item>(this.#room, this.#name);
    const published = feed.publish(data);
    if (feed !== this.#feed) feed.close();
    quiet(published.then(() => this.#values.error && this.#set({ error: undefined })));
    return published;
  }

  #loadMore(): Promise<void> {
    const [feed, [oldest]] = [this.#feed, this.state.entries];
    if (!feed || !oldest || !this.state.more) return Promise.resolve();
    const load = async (): Promise<void> => {
      const { entries, more } = await feed.history({ before: oldest.cursor, limit: this.#last });
      if (this.state.entries[0] === oldest)
        this.#set({ entries: [...entries, ...this.state.entries], more });
    };
    this.#loading ??= quiet(
      load().finally(() => {
        this.#loading = undefined;
      }),
    );
    return this.#loading;
  }
}

/** The latest entries of a feed, kept current. */
export function useFeed<Item = Data>(
  room: Room | undefined,
  options: UseFeedOptions = {},
): FeedState<Item> {
  const { label, user, last = PAGE } = options;
  const view = useMemo(
    () => new View<Item>(room, { label, user }, last),
    [room, label, user, last],
  );
  return useSyncExternalStore(
    view.subscribe,
    () => view.state,
    () => view.empty,
  );
}
