import { epochOf, type Position, positionOf } from "../../protocol/feeds.ts";
import type { Entry, Feed } from "../feeds/types.ts";
import type { Opened } from "./entries.ts";

const REMEMBERED = 100_000;

/** Drops the older half at once, since taking the first of a large map over and over is slow. */
function remember<Value>(map: Map<string, Value>, key: string, value: Value): void {
  map.set(key, value);
  if (map.size <= REMEMBERED) return;
  for (const old of [...map.keys()].slice(0, REMEMBERED / 2)) map.delete(old);
}

const isBefore = (a: Position, b: Position): boolean => a.life === b.life && a.seq < b.seq;

/** Knows a sealed entry that has been published again, by what this reader has seen of its writer. */
export class Replays {
  /** Where each entry was seen, by its tag. The same one may be read there any number of times. */
  readonly #places = new Map<string, Position>();
  /** Each writer's latest. */
  readonly #latest = new Map<string, Position & { counter: number }>();
  readonly #confirm: (entry: Entry) => Promise<boolean> | boolean;

  /** `confirm` is asked about an entry that stands behind a later one of its writer. */
  constructor(confirm: (entry: Entry) => Promise<boolean> | boolean) {
    this.#confirm = confirm;
  }

  /** Gives the `seq` of a copy: its own if it is one, and another's if it is the original of one that has passed. */
  async findCopy({ writer, counter, tag }: Opened, entry: Entry): Promise<number | undefined> {
    const { life, seq } = positionOf(entry.cursor);
    const place = { life: epochOf(life), seq };
    const seen = this.#places.get(tag);
    if (seen?.life === place.life && seen.seq === seq) return undefined;
    if (seen && !isBefore(place, seen)) return seq;

    // Any holder of the key can claim a writer, but only under its own id and user.
    const name = JSON.stringify([writer, entry.from, entry.user]);
    const latest = this.#latest.get(name);
    const isOutOfTurn = !!latest && counter <= latest.counter && !isBefore(place, latest);
    if (isOutOfTurn && (await this.#confirm(entry))) return seq;
    if (isOutOfTurn || counter > (latest?.counter ?? 0))
      remember(this.#latest, name, { ...place, counter });
    remember(this.#places, tag, place);
    return seen?.seq;
  }
}

const SEARCHED = 1000;

/** Whether the same bytes stand among the entries shortly before this one. */
export async function hasOriginal(feed: Feed, { data, cursor }: Entry): Promise<boolean> {
  const isSame = (other: unknown): boolean =>
    other instanceof Uint8Array &&
    other.length === data.length &&
    other.every((byte, at) => byte === data[at]);
  for (let [before, left] = [cursor, SEARCHED]; left > 0; ) {
    const { entries, more } = await feed.history({ before });
    if (entries.some((each) => isSame(each.data))) return true;
    if (!more || !entries[0]) break;
    [before, left] = [entries[0].cursor, left - entries.length];
  }
  return false;
}
