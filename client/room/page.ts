/** The events of a page's life that bear on a connection. Other hosts have none of them. */
import type { Unsubscribe } from "../events.ts";

/** A page is left either for good, or for the back/forward cache, from which it may be restored. */
export type PageEvent = "hidden" | "shown" | "online" | "unloaded" | "cached" | "restored";

export const isHidden = (): boolean => globalThis.document?.hidden === true;

export function watchPage(listener: (event: PageEvent) => void): Unsubscribe {
  if (!globalThis.location || !globalThis.addEventListener) return () => {};
  // `visibilitychange` bubbles up to the window.
  const handlers = Object.entries<(event: Event) => void>({
    online: () => listener("online"),
    visibilitychange: () => listener(isHidden() ? "hidden" : "shown"),
    pagehide: (event) => listener((event as PageTransitionEvent).persisted ? "cached" : "unloaded"),
    pageshow: () => listener("restored"),
  });
  for (const [type, handler] of handlers) addEventListener(type, handler);
  return () => {
    for (const [type, handler] of handlers) globalThis.removeEventListener?.(type, handler);
  };
}
