import { cursorOf, epochOf, positionOf } from "../../protocol/feeds.ts";
import type { Opened } from "./entries.ts";

const REMEMBERED = 100_000;

/** Drops the older half at once, since taking the first of a large map over and over is slow. */
function remember<Value>(map: Map<string, Value>, key: string, value: Value): void {
  map.set(key, value);
  if (map.size <= REMEMBERED) return;
  for (const old of [...map.keys()].slice(0, REMEMBERED / 2)) map.delete(old);
}

/** Knows a sealed entry that has been published again, by what this reader has seen of its writer. */
export class Replays {
  /** The cursor at which each entry was seen. The same one may be read there any number of times. */
  readonly #cursors = new Map<string, string>();
  /** Each writer's latest. */
  readonly #latest = new Map<string, { counter: number; life: string; seq: number }>();

  isReplay({ writer, counter }: Opened, cursor: string): boolean {
    const id = `${writer} ${counter}`;
    const position = positionOf(cursor);
    const [life, seq] = [epochOf(position.life), position.seq];
    const seenAt = this.#cursors.get(id);
    if (seenAt) return seenAt !== cursorOf(life, seq);
    const latest = this.#latest.get(writer);
    if (!latest || counter > latest.counter) remember(this.#latest, writer, { counter, life, seq });
    // A writer's entries are stored in its order, so an earlier one cannot stand after a later one.
    else if (life !== latest.life || seq > latest.seq) return true;
    remember(this.#cursors, id, cursorOf(life, seq));
    return false;
  }
}
