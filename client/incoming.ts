import { decodeMessage, walkBatch } from "../protocol/batch.ts";
import type { SignalboxError } from "../protocol/errors.ts";
import { MESSAGE_CHARGE } from "../protocol/frames.ts";
import { Listeners, type Subscribe } from "./events.ts";

/** The messages of a TxLike. Those that come before it has a listener wait for one, in order. */
export class Incoming<Args extends unknown[] = [data: unknown]> {
  /** The size of what waits. */
  held = 0;
  /** How many messages it has been given, and how many of those a listener has. */
  accepted = 0;
  handed = 0;
  readonly #listeners: Listeners<Args>;
  /** A set, since the first is taken from very many. */
  readonly #queue = new Set<() => void>();
  #stopped = false;

  constructor(report: (error: SignalboxError) => void) {
    this.#listeners = new Listeners(report);
  }

  readonly listen: Subscribe<Args> = (listener) => {
    queueMicrotask(() => {
      for (const next of this.#queue) {
        if (!this.#isHeard()) return;
        this.#queue.delete(next);
        next();
      }
    });
    return this.#listeners.add(listener);
  };

  /** Gives a promise if the message is not yet handled, so that a mailbox keeps it until it is. */
  deliver(size: number, ...args: Args): Promise<unknown> | undefined {
    this.accepted++;
    if (this.#isHeard() && !this.#queue.size) return this.#hand(args);
    this.held += size;
    return new Promise((resolve) =>
      this.#queue.add(() => {
        this.held -= size;
        resolve(this.#hand(args));
      }),
    );
  }

  /** No listener gets any more. */
  stop(): void {
    this.#stopped = true;
  }

  #isHeard(): boolean {
    return this.#listeners.size > 0 && !this.#stopped;
  }

  #hand(args: Args): Promise<unknown> | undefined {
    this.handed++;
    return this.#listeners.emit(...args);
  }
}

/** Delivers the messages of a batch, after the first `skip`. Gives a promise while any is not handled. */
export function deliverBatch(
  incoming: Incoming,
  batch: Uint8Array,
  skip = 0,
): Promise<unknown> | undefined {
  const pending: Promise<unknown>[] = [];
  let index = 0;
  walkBatch(batch, (kind, label, start, end) => {
    if (index++ < skip) return;
    const data = decodeMessage(kind, batch.subarray(start, end));
    const handled = incoming.deliver(end - label + MESSAGE_CHARGE, data);
    if (handled) pending.push(handled);
  });
  return pending.length ? Promise.all(pending) : undefined;
}
