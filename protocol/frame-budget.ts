/**
 * The frames that one connection may send: a token bucket, kept as the time at which it will be empty no
 * more. The server enforces it, and the client keeps to it. Hibernation refills it, as that much quiet would.
 */

/** It may spend this long's worth at once, and be as far in debt before it is closed. */
export const BURST_MS = 10_000;

/** Frames that share a packet are cheap, but not free. */
export const costOfFrames = (count: number): number => Math.floor(count / 10);

/** Gives the time from which more may be sent. */
export const spendFrames = (
  freeAt: number,
  now: number,
  frames: number,
  perSecond: number,
): number => Math.max(freeAt, now - BURST_MS) + (1000 * frames) / perSecond;
