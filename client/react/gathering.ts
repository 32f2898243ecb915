import type { Timer } from "../events.ts";
import { now } from "../host.ts";

/** Renders are at least this far apart, and further while they take long. */
const RENDER_GAP_MS = 50;

/**
 * Gives a function to call at each change. It calls `render` at the end of the tick for a lone one, and a few
 * times for a burst, such as a tab finds when it wakes.
 */
export function gathering(render: () => void): () => void {
  let timer: Timer;
  let isDue = false;

  function run(): void {
    timer = undefined;
    if (!isDue) return;
    isDue = false;
    const startedAt = now();
    timer = setTimeout(run, RENDER_GAP_MS);
    render();
    // React renders in a microtask.
    queueMicrotask(() => {
      clearTimeout(timer);
      timer = setTimeout(run, RENDER_GAP_MS + 4 * (now() - startedAt));
    });
  }

  return () => {
    if (!isDue && timer === undefined) queueMicrotask(run);
    isDue = true;
  };
}
