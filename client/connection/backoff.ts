import type { ErrorBody } from "../../protocol/errors.ts";
import { PLATFORM_RETRY_MS } from "../../protocol/frames.ts";

const FIRST_MS = 100;
const LONGEST_MS = 6000;
/** The platform says `overloaded` of a passing fault too. */
const FIRST_OVERLOADED_MS = 2000;

/** How long to wait after this many failures in a row. Jitter keeps clients from all returning at once. */
export function backoffMs(failures: number, cause?: ErrorBody): number {
  const [first, longest] =
    cause?.code === "allowance_spent"
      ? [Infinity, 2 * PLATFORM_RETRY_MS]
      : cause?.code === "overloaded"
        ? [FIRST_OVERLOADED_MS, 2 * PLATFORM_RETRY_MS]
        : [FIRST_MS, LONGEST_MS];
  return (Math.min(longest, first * 2 ** failures) * (1 + Math.random())) / 2;
}
