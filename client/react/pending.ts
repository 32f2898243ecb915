/** What has been published to a feed from this page or an earlier one, until it shows among the entries. */
import { decodeMessage, walkBatch } from "../../protocol/batch.ts";
import type { FeedName } from "../../protocol/feeds.ts";
import { encodeValue } from "../../protocol/value.ts";
import { publishedAt } from "../feeds/published.ts";
import type { Entry } from "../feeds/types.ts";
import type { Batch } from "../log/outbox.ts";
import type { RoomClient } from "../room/client.ts";
import type { Data } from "../room/types.ts";

export interface PendingEntry<Item = Data> {
  /** The same for as long as it is pending. */
  key: number;
  data: Item;
}

interface Tracked<Item> {
  entry: PendingEntry<Item>;
  batch: Batch;
  /** Once it is stored. */
  seq?: number;
}

let keys = 0;

const textOf = (data: unknown): string => encodeValue(data).join();

export class PendingEntries<Item> {
  readonly #client: RoomClient;
  readonly #name: FeedName;
  readonly #changed: () => void;
  readonly #tracked = new Set<Tracked<Item>>();
  /** How many of each batch's entries have been seen. */
  readonly #counts = new WeakMap<Batch, number>();
  /** The numbers of entries that are known to be of something else than what is pending. */
  readonly #accountedFor = new Set<number>();

  constructor(client: RoomClient, name: FeedName, changed: () => void) {
    this.#client = client;
    this.#name = name;
    this.#changed = changed;
  }

  /** Looks for what is new in the outbox. */
  scan(): void {
    for (const batch of this.#client.outbox.pending(this.#name)) {
      const seen = this.#counts.get(batch) ?? 0;
      const bytes = batch.writer.bytes();
      let next = 0;
      if (seen === batch.writer.count) continue;
      this.#counts.set(batch, batch.writer.count);
      walkBatch(bytes, (kind, _label, start, end) => {
        const index = next++;
        if (index >= seen)
          this.#track(batch, index, decodeMessage(kind, bytes.subarray(start, end)) as Item);
      });
    }
  }

  /**
   * An entry and its confirmation come apart, in either order. It is to be shown once all along, so this is
   * told of the entries that have just `arrived`, and of the number up to which all have.
   */
  list(arrived: Entry<Item>[], upTo: number): PendingEntry<Item>[] {
    const user = this.#client.identity.user?.normalize();
    const unconfirmed = [...this.#tracked].filter(({ batch, seq }) => batch.n && !seq);
    const own = unconfirmed.length ? arrived.filter((each) => each.user === user) : [];
    // What went out first is stored first.
    for (const { data, seq } of own) {
      const [first] = unconfirmed;
      if (first && !this.#accountedFor.has(seq) && textOf(first.entry.data) === textOf(data))
        this.#tracked.delete(unconfirmed.shift() as Tracked<Item>);
    }
    for (const each of this.#tracked) if (each.seq && each.seq <= upTo) this.#tracked.delete(each);
    for (const seq of this.#accountedFor) if (seq <= upTo) this.#accountedFor.delete(seq);
    // An earlier page's are found after some of this one's may have been, and still go first.
    const order = new Map(
      this.#client.outbox.pending(this.#name).map((batch, index) => [batch, index]),
    );
    const placeOf = ({ batch }: Tracked<Item>): number => order.get(batch) ?? -1;
    return [...this.#tracked].sort((a, b) => placeOf(a) - placeOf(b)).map(({ entry }) => entry);
  }

  #track(batch: Batch, index: number, data: Item): void {
    const tracked: Tracked<Item> = { entry: { key: ++keys, data }, batch };
    this.#tracked.add(tracked);
    batch.outcomes
      .get("")
      ?.promise.then((stored) => {
        // The room may know that it has an earlier page's entry, and no longer under which number.
        tracked.seq = stored?.seq ? publishedAt(stored, index).seq : -1;
        this.#accountedFor.add(tracked.seq);
      })
      .catch(() => this.#tracked.delete(tracked))
      .then(this.#changed);
  }
}
