import type { SignalboxError } from "../../protocol/errors.ts";
import { Listeners, type Subscribe } from "../events.ts";

/** How long the app has to add a listener before an error goes to the console as well. */
const PATIENCE_MS = 1000;
const MAX_KEPT = 100;

/** Errors that come before the app has the channel in hand are kept for its first listener. */
export class EarlyErrors {
  readonly #listeners = new Listeners<[SignalboxError]>();
  readonly #kept: SignalboxError[] = [];

  readonly listen: Subscribe<[SignalboxError]> = (listener) => {
    queueMicrotask(() => {
      if (this.#listeners.size) for (const error of this.#kept.splice(0)) this.report(error);
    });
    return this.#listeners.add(listener);
  };

  readonly report = (error: SignalboxError): void => {
    if (this.#listeners.size) this.#listeners.emit(error);
    else if (this.#kept.length >= MAX_KEPT) console.error(error);
    else {
      this.#kept.push(error);
      setTimeout(() => this.#kept.includes(error) && console.error(error), PATIENCE_MS);
    }
  };
}
