/** What the runtime holds for the sockets of one object, and how much more it may be given. */
import type { WireData } from "../shared/sockets.ts";

export interface Pipe {
  send(data: WireData): void;
  /** The bytes that were sent and have not yet left. */
  buffered(): number;
}

/** A pipe may always hold this much, so that small frames never wait for the large ones of others. */
export const SMALL_BYTES = 10 * 1024;
/** A pipe may hold a part of what is left of this. */
const BUDGET_BYTES = 10 << 20;
const PARTS = 5;
/** Up to this, a pipe that is empty takes one frame more. So the stalled do not stop the healthy. */
const CEILING_BYTES = 16 << 20;

export class RuntimeQueues {
  /** The pipes that may hold more than a little, closed ones included: closing frees nothing. */
  readonly #loaded = new Set<Pipe>();
  /** What those hold, or more. It is measured afresh only when it stands in the way. */
  #total = 0;
  #measured = false;
  #jam: { since: number; total: number } | undefined;

  /** For how long it has been full without falling, as far as it has been asked. */
  jammedFor(now: number): number {
    this.#measure();
    if (this.#total < CEILING_BYTES) this.#jam = undefined;
    else if (!this.#jam || this.#total < this.#jam.total - SMALL_BYTES)
      this.#jam = { since: now, total: this.#total };
    return now - (this.#jam?.since ?? now);
  }

  /** Whether a pipe that has `held` may be given `size` more. */
  allows(held: number, size: number): boolean {
    if (held + size <= SMALL_BYTES) return true;
    const fits = (): boolean =>
      held <= SMALL_BYTES ? this.#total < CEILING_BYTES : held * PARTS < BUDGET_BYTES - this.#total;
    if (fits()) return true;
    this.#measure();
    return fits();
  }

  trySend(pipe: Pipe, data: WireData): boolean {
    const held = pipe.buffered();
    if (!this.allows(held, data.length)) return false;
    if (data.length > SMALL_BYTES) this.#jam = undefined;
    pipe.send(data);
    if (held + data.length > SMALL_BYTES) {
      this.#loaded.add(pipe);
      this.#total += data.length;
    }
    return true;
  }

  /** Nothing leaves while code runs, so once is enough until it has finished. */
  #measure(): void {
    if (this.#measured) return;
    this.#measured = true;
    queueMicrotask(() => {
      this.#measured = false;
    });
    this.#total = 0;
    for (const pipe of this.#loaded) {
      const held = pipe.buffered();
      if (held > SMALL_BYTES) this.#total += held;
      else this.#loaded.delete(pipe);
    }
  }
}
