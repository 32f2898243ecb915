import { now } from "../host.ts";

/** How many ids are kept beyond those that must be. */
const RECENT = 10_000;
/** Senders choose how long an id must be kept, so that has a bound too. */
const MOST = 100_000;

/** The ids of letters that have come, by which a repeat is known. */
export class Seen {
  readonly #until = new Map<string, number>();
  #pruneAt = 2 * RECENT;

  /** Whether the id is new. It is kept until that time on the monotonic clock at least, and among the latest after it. */
  add(id: string, until = 0): boolean {
    if (this.#until.has(id)) return false;
    this.#until.set(id, until);
    if (this.#until.size >= this.#pruneAt) this.#prune();
    return true;
  }

  #prune(): void {
    for (const [id, until] of [...this.#until].slice(0, -RECENT)) {
      if (until <= now() || this.#until.size > MOST) this.#until.delete(id);
    }
    this.#pruneAt = this.#until.size + RECENT;
  }
}
