import { useMemo, useSyncExternalStore } from "react";
import { SignalboxError } from "../../protocol/errors.ts";
import { checkFeedName } from "../../protocol/feeds.ts";
import { quiet, type Unsubscribe } from "../events.ts";
import { lostEntries, openFeed } from "../feeds/feed.ts";
import type { Entry, Feed, FeedGap, FeedOptions, Published } from "../feeds/types.ts";
import type { RoomClient } from "../room/client.ts";
import { internalsOf, queuedIn } from "../room/internals.ts";
import type { Data, Room } from "../room/types.ts";
import { gathering } from "./gathering.ts";
import { PendingEntries, type PendingEntry } from "./pending.ts";

export interface UseFeedOptions extends FeedOptions {
  /** How many entries to begin with, and for `loadMore` to add. 50 by default. */
  last?: number | undefined;
}

export interface FeedState<Item = Data> {
  /** Oldest first. */
  entries: Entry<Item>[];
  /** What this user has published and is not yet among the entries, an earlier page's too. */
  pending: PendingEntry<Item>[];
  /** The first entries have not come yet. */
  loading: boolean;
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
const NOTHING = {
  entries: [],
  pending: [],
  loading: true,
  more: false,
  gaps: [],
  error: undefined,
};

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
  /** The entries since the last render, which are added together. */
  #arrived: Entry<Item>[] = [];
  #pending: PendingEntries<Item> | undefined;
  /** All up to this number has come, or is gone. */
  #upTo = 0;
  #hasCaughtUp = false;
  readonly #changed = gathering(() => this.#render());

  constructor(room: Room | undefined, name: FeedOptions, last: number) {
    this.#room = room;
    this.#name = name;
    this.#last = last;
    const publish = (data: Item): Promise<Published> => this.#publish(data);
    const loadMore = (): Promise<void> => this.#loadMore();
    this.#values = { ...NOTHING, publish, loadMore };
    this.state = this.empty = this.#snapshot();
  }

  readonly subscribe = (onChange: () => void): Unsubscribe => {
    if (!this.#room) return () => {};
    const feed = openFeed<Item>(this.#room, this.#name);
    const client = internalsOf(this.#room)?.client as RoomClient;
    const pending = new PendingEntries<Item>(client, checkFeedName(this.#name), this.#changed);
    [this.#feed, this.#pending, this.#onChange, this.state] = [feed, pending, onChange, this.empty];
    [this.#upTo, this.#hasCaughtUp] = [0, false];
    this.#values = { ...this.#values, ...NOTHING };
    let isScanDue = false;
    // In this tick, since it may be stored and gone from the outbox by the next render.
    const stopScanning = queuedIn(client).add(() => {
      if (isScanDue) return;
      isScanDue = true;
      queueMicrotask(() => {
        isScanDue = false;
        pending.scan();
        this.#changed();
      });
    });
    pending.scan();
    if (client.outbox.pending(this.#name).some(({ writer }) => writer.count)) this.#changed();
    feed.onError((error) => {
      if (this.#feed === feed) this.#fail(error);
      // The component has gone. Its pages end as `closed`, but a publish that fails is still news.
      else if (error.code !== "closed") this.#report(error);
    });
    feed.onGap((gap) => this.#addGap(gap));
    this.#follow(feed);
    return () => {
      this.#feed = this.#loading = undefined;
      this.#arrived = [];
      stopScanning();
      feed.close();
    };
  };

  #follow(feed: Feed<Item>): void {
    const add = (data: Item, info: Omit<Entry<Item>, "data">): void => {
      this.#arrived.push({ data, ...info });
      this.#upTo = info.seq;
      // The first entries are shown together.
      if (this.#hasCaughtUp) this.#changed();
    };
    const onCaughtUp = ({ more }: { more: boolean }): void => {
      this.#hasCaughtUp = true;
      this.#set({ loading: false, more: more && this.#last > 0 });
    };
    try {
      feed.subscribe(add, { last: this.#last, onCaughtUp });
    } catch (error) {
      this.#fail(error as SignalboxError);
    }
  }

  #addGap(gap: FeedGap): void {
    const gaps = [...this.#values.gaps, gap];
    if (gap.reason === "reset") this.#arrived = [];
    this.#upTo = gap.reason === "reset" ? 0 : Math.max(this.#upTo, gap.last);
    this.#set(gap.reason === "reset" ? { gaps, entries: [], more: false } : { gaps });
    const error = this.#listensFor.has("gaps") ? undefined : lostEntries(gap);
    if (error) this.#fail(error);
  }

  #fail(error: SignalboxError): void {
    // A subscription that is refused will never catch up.
    const isRefused =
      !this.#hasCaughtUp && /forbidden|too_large|bad_request|closed/.test(error.code);
    this.#set(isRefused ? { error, loading: false } : { error });
    if (!this.#listensFor.has("error")) this.#report(error);
  }

  #report(error: SignalboxError): void {
    internalsOf(this.#room as Room)?.client.report(error);
  }

  #set(changes: Partial<FeedState<Item>>): void {
    this.#values = { ...this.#values, ...changes };
    this.#changed();
  }

  #render(): void {
    if (!this.#feed || !this.#pending) return;
    const arrived = this.#hasCaughtUp ? this.#arrived.splice(0) : [];
    // One who may not read the feed sees nothing come.
    const upTo = this.#hasCaughtUp ? this.#upTo : this.#values.loading ? 0 : Infinity;
    const { entries, pending } = this.#values;
    const listed = this.#pending.list(arrived, upTo);
    const isSame =
      listed.length === pending.length && listed.every((each, i) => each === pending[i]);
    this.#values = {
      ...this.#values,
      entries: arrived.length ? [...entries, ...arrived] : entries,
      pending: isSame ? pending : listed,
    };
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
        "There is no room yet. Publish once it has one, or pass an outbox",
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
    const [feed, [oldest]] = [this.#feed, this.#values.entries];
    if (!feed || !oldest || !this.#values.more) return Promise.resolve();
    const load = async (): Promise<void> => {
      const { entries, more } = await feed.history({ before: oldest.cursor, limit: this.#last });
      if (this.#values.entries[0] !== oldest) return;
      this.#set({ entries: [...entries, ...this.#values.entries], more });
      this.#render();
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
