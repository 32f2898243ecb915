import type { SignalboxError } from "../protocol/errors.ts";
import { Listeners, type Subscribe } from "./events.ts";

/** The messages of a TxLike. Those that come before it has a listener wait for one, in order. */
export class Incoming<Args extends unknown[] = [data: unknown]> {
  /** The size of what waits. */
  held = 0;
  readonly #listeners: Listeners<Args>;
  readonly #queue: (() => void)[] = [];

  constructor(report: (error: SignalboxError) => void) {
    this.#listeners = new Listeners(report);
  }

  readonly listen: Subscribe<Args> = (listener) => {
    queueMicrotask(() => {
      while (this.#listeners.size && this.#queue.length) this.#queue.shift()?.();
    });
    return this.#listeners.add(listener);
  };

  /** Gives a promise if the message is not yet handled, so that a mailbox keeps it until it is. */
  deliver(size: number, ...args: Args): Promise<unknown> | undefined {
    if (this.#listeners.size && !this.#queue.length) return this.#listeners.emit(...args);
    this.held += size;
    return new Promise((resolve) =>
      this.#queue.push(() => {
        this.held -= size;
        resolve(this.#listeners.emit(...args));
      }),
    );
  }
}
