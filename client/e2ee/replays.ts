import { epochOf, type Position, positionOf } from "../../protocol/feeds.ts";
import { isDerivedId } from "../../protocol/names.ts";
import type { EntryInfo } from "../feeds/types.ts";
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
  /** For each writer, an entry behind which none with a lower counter can stand. */
  readonly #marks = new Map<string, Position & { counter: number }>();

  /** Gives the `seq` of a copy: its own if it is one, and another's if it is the original of one that has passed. */
  findCopy(
    { writer, counter, tag }: Opened,
    { from, user, cursor }: EntryInfo,
  ): number | undefined {
    const { life, seq } = positionOf(cursor);
    const place = { life: epochOf(life), seq };
    const seen = this.#places.get(tag);
    if (seen?.life === place.life && seen.seq === seq) return undefined;
    if (seen && !isBefore(place, seen)) return seq;

    // Any holder of the key can claim a writer, but only under its own id and user.
    const name = JSON.stringify([writer, from, user]);
    const mark = this.#marks.get(name);
    if (mark && counter < mark.counter && !isBefore(place, mark)) return seq;
    // On an open server it can take another's name too. So under a name, the mark is the lowest counter
    // that the feed has had room for, which a forged entry cannot raise.
    const moves = isDerivedId(from)
      ? counter > (mark?.counter ?? 0)
      : counter <= seq && counter < (mark?.counter ?? Infinity);
    if (moves) remember(this.#marks, name, { ...place, counter });
    remember(this.#places, tag, place);
    return seen?.seq;
  }
}
