import { SignalboxError } from "../../protocol/errors.ts";

/** A session may spend this many seconds' worth at once, and be as far in debt before it is closed. */
const BURST_SECONDS = 10;

/** A token bucket for the frames of one session. Hibernation refills it, as that much quiet would. */
export class FrameBudget {
  readonly #perSecond: number;
  #balance: number;
  #at: number;

  constructor(perSecond: number, now: number) {
    this.#perSecond = perSecond;
    this.#balance = perSecond * BURST_SECONDS;
    this.#at = now;
  }

  /** Gives the ms until the session may send again. Throws if it has not been pausing. */
  spend(frames: number, now: number): number {
    const burst = this.#perSecond * BURST_SECONDS;
    const earned = (Math.max(0, now - this.#at) * this.#perSecond) / 1000;
    this.#at = now;
    this.#balance = Math.min(burst, this.#balance + earned);
    if (this.#balance < -burst) {
      const limit = `${this.#perSecond} frames a second (SOCKET_FRAMES_PER_SECOND)`;
      throw new SignalboxError("rate_limited", `This socket sent over ${limit}. Slow down`);
    }
    this.#balance -= frames;
    return this.#balance < 0 ? Math.ceil(((1 - this.#balance) * 1000) / this.#perSecond) : 0;
  }
}
