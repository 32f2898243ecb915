/**
 * How much may be on its way over one connection. Whatever is written to a socket is out of reach, and
 * all that comes later waits behind it. So a sender asks now and then, with a probe, how far the other end
 * has come, and sends no more than its window ahead of the echoes.
 */

/** Under two seconds' worth at 10 KiB/s. */
const MIN_WINDOW = 16 * 1024;
const MAX_WINDOW = 8 << 20;
export const MIN_PART_BYTES: number = 8 * 1024;
/** The window is what the link carries in one round trip and this much more. */
const QUEUE_MS = 500;
/** After this long with no probe the link may be another, and is measured afresh. */
const IDLE_MS = 3000;

interface Probe {
  tag: number;
  at: number;
  /** The bytes since the probe before, and all that were unconfirmed when this one went out. */
  bytes: number;
  ahead: number;
  /** More was waiting, so the echo shows what the link can do, and not just what it was given. */
  pressed: boolean;
}

export class Window {
  /** The bytes that have been sent and not confirmed. */
  unconfirmed = 0;
  /** That of the latest probe. */
  tag = 0;
  readonly #now: () => number;
  readonly #isFixed: boolean;
  readonly #probes: Probe[] = [];
  #size: number;
  #unprobed = 0;
  #quickestMs = Infinity;
  #probedAt = 0;

  /** Without a `size`, it follows the speed of the link. */
  constructor(now: () => number, size?: number) {
    this.#now = now;
    this.#isFixed = size !== undefined;
    this.#size = size ?? MIN_WINDOW;
  }

  get space(): number {
    if (!this.#isFixed && !this.#probes.length && this.#now() - this.#probedAt > IDLE_MS) {
      this.#size = MIN_WINDOW;
      this.unconfirmed = this.#unprobed = Math.min(this.#unprobed, MIN_PART_BYTES);
    }
    return this.#size - this.unconfirmed;
  }

  /** If it has shrunk below what was sent since the last probe, only another can open it. */
  get awaitsNothing(): boolean {
    return !this.#probes.length;
  }

  /** The bytes from one probe to the next, and so the most that one part should have. */
  get step(): number {
    return Math.max(MIN_PART_BYTES, Math.floor(this.#size / (this.#isFixed ? 8 : 4)));
  }

  /** Counts what has been written, and says whether a probe should follow it. */
  sent(bytes: number): boolean {
    this.unconfirmed += bytes;
    this.#unprobed += bytes;
    return this.#unprobed >= this.step;
  }

  /** Gives the tag of a probe that goes out now. Tags must rise. */
  probe(pressed: boolean, tag: number = this.tag + 1): number {
    this.#probedAt = this.#now();
    const [at, bytes, ahead] = [this.#probedAt, this.#unprobed, this.unconfirmed];
    this.#probes.push({ tag, at, bytes, ahead, pressed });
    this.#unprobed = 0;
    this.tag = tag;
    return tag;
  }

  /** An echo also answers every probe before its own. */
  confirm(tag: number): void {
    while ((this.#probes[0]?.tag ?? Infinity) <= tag) {
      const { at, bytes, ahead, pressed } = this.#probes.shift() as Probe;
      this.unconfirmed -= bytes;
      if (this.#isFixed) continue;
      const ms = Math.max(1, this.#now() - at);
      this.#quickestMs = Math.min(this.#quickestMs, ms);
      const fitting = (ahead / ms) * (this.#quickestMs + QUEUE_MS);
      const grown = this.#size + (pressed ? 2 * bytes : 0);
      this.#size = Math.max(MIN_WINDOW, Math.min(fitting, grown, MAX_WINDOW));
    }
  }
}
