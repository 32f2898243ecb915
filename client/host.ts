/** What the client needs of wherever it runs, and how it stays itself behind a framework's Proxy. */
import { SignalboxError } from "../protocol/errors.ts";

/** For durations. The wall clock may be wrong by hours, and may jump. */
export const now = (): number => performance.now();

export const lastOf = <Item>(items: readonly Item[]): Item | undefined => items[items.length - 1];

export function requireRandom(): void {
  if (typeof globalThis.crypto?.getRandomValues === "function") return;
  const message = "There is no crypto.getRandomValues here. Load a polyfill";
  throw new SignalboxError("bad_request", message);
}

export function requireWebCrypto(): void {
  if (globalThis.crypto?.subtle) return;
  const message = "There is no WebCrypto here. Serve the page over HTTPS, or from localhost";
  throw new SignalboxError("bad_request", message);
}

/**
 * A value that rides on an object out of the app's sight. A WeakMap would not know the object behind
 * a Proxy, and the Proxy would wrap a plain property in turn. A function that gives it suffers neither.
 * The symbol is registered, so that this works between entry points that were bundled apart.
 */
export function attach<Holder extends object>(
  holder: Holder,
  name: string,
  value: unknown,
): Holder {
  const key = Symbol.for(`signalbox ${name}`);
  return Object.defineProperty(holder, key, { value: () => value, configurable: true });
}

export const attached = <Value>(holder: unknown, name: string): Value | undefined =>
  (holder as Record<symbol, () => Value> | undefined)?.[Symbol.for(`signalbox ${name}`)]?.();
