import { coded, type SignalboxError } from "../protocol/errors.ts";

export type Unsubscribe = () => void;
export type Subscribe<Args extends unknown[]> = (
  listener: (...args: Args) => unknown,
) => Unsubscribe;

/** Listeners of one event. One that throws or rejects is reported, and the others still run. */
export class Listeners<Args extends unknown[] = []> {
  /** Replaced and never changed, so that a listener may unsubscribe while it is being called. */
  #list: ((...args: Args) => unknown)[] = [];
  readonly #report: (error: SignalboxError) => void;

  constructor(report: (error: SignalboxError) => void = console.error) {
    this.#report = report;
  }

  get size(): number {
    return this.#list.length;
  }

  readonly add: Subscribe<Args> = (listener) => {
    // A wrapper of its own, so that the same function can be added twice and removed once.
    const entry = (...args: Args): unknown => this.#list.includes(entry) && listener(...args);
    this.#list = [...this.#list, entry];
    return () => {
      this.#list = this.#list.filter((other) => other !== entry);
    };
  };

  /** Gives a promise only if a listener did. It never rejects. */
  emit(...args: Args): Promise<unknown> | undefined {
    let pending: Promise<unknown> | undefined;
    for (const listener of this.#list) {
      try {
        const result = listener(...args) as PromiseLike<unknown> | undefined;
        if (result?.then) pending = Promise.all([pending, result.then(undefined, this.#fail)]);
      } catch (cause) {
        this.#fail(cause);
      }
    }
    return pending;
  }

  readonly #fail = (cause: unknown): void =>
    this.#report(coded(cause, "handler_failed", "A handler threw"));
}

/** Gives errors to the listeners, or to the console while there are none: no failure is silent. */
export function errorChannel(): [Subscribe<[SignalboxError]>, (error: SignalboxError) => void] {
  const errors = new Listeners<[SignalboxError]>();
  return [errors.add, (error) => void (errors.size ? errors.emit(error) : console.error(error))];
}

export interface Deferred<T = void> {
  promise: Promise<T>;
  resolve(value: T): void;
  reject(error: unknown): void;
}

export const NEVER: Promise<never> = /* @__PURE__ */ new Promise(() => {});

/** The same promise, made safe to ignore. */
export function quiet<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {});
  return promise;
}

/** The same promise, made safe to ignore by reporting its failure as well. */
export function reported<T>(
  promise: Promise<T>,
  report: (error: SignalboxError) => void,
): Promise<T> {
  promise.catch(report);
  return promise;
}

/** A promise whose rejection may be ignored. Whoever rejects it also reports the error. */
export function deferred<T = void>(): Deferred<T> {
  const parts = {} as Deferred<T>;
  parts.promise = quiet(
    new Promise((resolve, reject) => Object.assign(parts, { resolve, reject })),
  );
  return parts;
}

/** Lets promises that have settled run their handlers. A hidden tab would hold up a timer. */
export async function afterPromises(): Promise<void> {
  const turns = 8;
  for (let turn = 0; turn < turns; turn++) await undefined;
}

export type Timer = ReturnType<typeof setTimeout> | undefined;

/** For a wait that the caller chose. `setTimeout` alone takes Infinity, or 25 days, for no time. */
export const deadline = (ms: number, action: () => void): Timer =>
  setTimeout(action, Math.min(ms, 2 ** 31 - 1));

/** Subscribes, and at the end of this tick tells the new listener alone what has happened already. */
export function addAndReplay<Args extends unknown[]>(
  listeners: Listeners<Args>,
  listener: (...args: Args) => unknown,
  past: Args[],
  report: (error: SignalboxError) => void,
): Unsubscribe {
  const own = new Listeners<Args>(report);
  const removers = [own.add(listener), listeners.add(listener)];
  queueMicrotask(() => {
    for (const args of past) own.emit(...args);
  });
  return () => {
    for (const remove of removers) remove();
  };
}
