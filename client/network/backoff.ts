import { type ErrorBody, isPlatformRefusal } from "../../protocol/errors.ts";
import { PLATFORM_RETRY_MS } from "../../protocol/frames.ts";

const FIRST_MS = 100;
const LONGEST_MS = 6000;

/** How long to wait before trying again. Jitter keeps clients from all returning at once. */
export class Backoff {
  #failures: number;

  constructor(failures = 0) {
    this.#failures = failures;
  }

  next(cause?: ErrorBody): number {
    const doubled = Math.min(LONGEST_MS, FIRST_MS * 2 ** this.#failures++);
    const most = cause && isPlatformRefusal(cause.code) ? 2 * PLATFORM_RETRY_MS : doubled;
    return most * (0.5 + Math.random() / 2);
  }

  /** Something has got through. */
  reset(): void {
    this.#failures = 0;
  }
}
