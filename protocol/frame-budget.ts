/** The frames that one connection may send. The server enforces it, and the client keeps to it. */

/** It may spend this many seconds' worth at once, and be as far in debt before it is closed. */
const BURST_SECONDS = 10;

/** Frames that share a packet are cheap, but not free. */
export const costOfFrames = (count: number): number => Math.floor(count / 10);

/** A token bucket. Hibernation refills it, as that much quiet would. */
export class FrameBudget {
  readonly #perSecond: number;
  #balance: number;
  #at: number;

  constructor(perSecond: number, now: number) {
    this.#perSecond = perSecond;
    this.#balance = perSecond * BURST_SECONDS;
    this.#at = now;
  }

  /** The sender has not been pausing. */
  get overdrawn(): boolean {
    return this.#balance < -this.#perSecond * BURST_SECONDS;
  }

  /** Gives the ms until more may be sent. */
  spend(frames: number, now: number): number {
    const earned = (Math.max(0, now - this.#at) * this.#perSecond) / 1000;
    this.#at = now;
    this.#balance = Math.min(this.#perSecond * BURST_SECONDS, this.#balance + earned) - frames;
    return this.#balance < 0 ? Math.ceil(((1 - this.#balance) * 1000) / this.#perSecond) : 0;
  }
}
