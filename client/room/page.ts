import type { Unsubscribe } from "../events.ts";

export const isHidden = (): boolean => !!globalThis.document?.hidden;

/** Calls `listener` with the name of each event of the page that bears on a connection. */
export function watchPage(listener: (type: string) => void): Unsubscribe {
  const aborter = new AbortController();
  // `visibilitychange` bubbles up to the window. Node has none of these.
  for (const type of ["online", "visibilitychange", "pagehide", "pageshow"]) {
    globalThis.addEventListener?.(type, () => listener(type), { signal: aborter.signal });
  }
  return () => aborter.abort();
}
