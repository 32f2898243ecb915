/**
 * How much may be on its way over one connection. Whatever is written to a socket is out of reach, and
 * all that comes later waits behind it. So a sender asks now and then, with a probe, how far the other end
 * has come, and sends no more than its window ahead of the echoes.
 */

/** Under two seconds' worth at 10 KiB/s. */
const MIN_WINDOW = 16 * 1024;
/** Enough for most bursts to need no round trip, and no more than 13 s on a link of 10 KiB/s. */
const FIRST_WINDOW = 128 * 1024;
const FIXED_WINDOW = 2 << 20;
const MAX_WINDOW = 8 << 20;
export const MIN_PART_BYTES: number = 8 * 1024;
/** The window is what the link carries in one round trip and this much more. */
const QUEUE_MS = 500;
/** An echo that takes longer than this is late because of a queue, and not of distance. */
const LONGEST_ROUND_TRIP_MS = 1500;
/** After this long with no echo the link may have become a slow one, on which each part must come in time. */
const IDLE_MS = 2000;

interface Probe {
  tag: number;
  at: number;
  /** The bytes since the probe before, and all that were unconfirmed when this one went out. */
  bytes: number;
  ahead: number;
  /** When the first of those bytes went out. */
  begunAt: number;
}

/** A "fixed" window is for a client that takes no parts. The others follow the speed of the link. */
export type WindowKind = "websocket" | "http" | "fixed";

export class Window {
  /** What the link has shown that it can take. */
  size: number;
  /** The bytes that have been sent and not confirmed. */
  unconfirmed = 0;
  /** That of the latest probe. */
  tag = 0;
  readonly #now: () => number;
  readonly #kind: WindowKind;
  readonly #probes: Probe[] = [];
  #unprobed = 0;
  #begunAt = 0;
  #quickestMs = LONGEST_ROUND_TRIP_MS;
  #echoedAt = -Infinity;

  constructor(now: () => number, kind: WindowKind) {
    this.#now = now;
    this.#kind = kind;
    this.size = { websocket: FIRST_WINDOW, http: MIN_WINDOW, fixed: FIXED_WINDOW }[kind];
  }

  get space(): number {
    // Over HTTP nothing shows progress until a whole request has arrived.
    if (this.#kind === "http" && !this.#probes.length && this.#isIdle) {
      this.size = MIN_WINDOW;
      this.unconfirmed = this.#unprobed = Math.min(this.#unprobed, MIN_PART_BYTES);
    }
    return this.size - this.unconfirmed;
  }

  get #isIdle(): boolean {
    return this.#now() - this.#echoedAt > IDLE_MS;
  }

  /** If it has shrunk below what was sent since the last probe, only another can open it. */
  get awaitsNothing(): boolean {
    return !this.#probes.length;
  }

  /** The bytes from one probe to the next. */
  get step(): number {
    return Math.floor(this.size / (this.#kind === "fixed" ? 8 : 2));
  }

  /** The most that one part should have. */
  get partSize(): number {
    return this.#isIdle || this.#kind === "http"
      ? Math.min(this.step, FIRST_WINDOW / 2)
      : this.step;
  }

  /** Counts what has been written, and says whether a probe should follow it. */
  sent(bytes: number): boolean {
    if (!this.#unprobed) this.#begunAt = this.#now();
    this.unconfirmed += bytes;
    this.#unprobed += bytes;
    return this.#unprobed >= this.step;
  }

  /** Gives the tag of a probe that goes out now. Tags must rise. */
  probe(tag: number = this.tag + 1): number {
    const [at, bytes, ahead] = [this.#now(), this.#unprobed, this.unconfirmed];
    this.#probes.push({ tag, at, bytes, ahead, begunAt: this.#begunAt });
    this.#unprobed = 0;
    this.tag = tag;
    return tag;
  }

  /** An echo also answers every probe before its own. */
  confirm(tag: number): void {
    while ((this.#probes[0]?.tag ?? Infinity) <= tag) {
      const { at, bytes, ahead, begunAt } = this.#probes.shift() as Probe;
      this.unconfirmed -= bytes;
      if (this.#kind === "fixed") continue;
      this.#echoedAt = this.#now();
      const ms = Math.max(1, this.#echoedAt - at);
      this.#quickestMs = Math.min(this.#quickestMs, ms);
      const allowedMs = this.#quickestMs + QUEUE_MS;
      const fitting = (ahead / Math.max(1, this.#echoedAt - begunAt)) * allowedMs;
      const grown = Math.min(this.size + 2 * bytes, fitting, MAX_WINDOW);
      // An echo that is in time is no reason to shrink, however little it was about.
      this.size = Math.max(ms > allowedMs ? MIN_WINDOW : this.size, grown);
    }
  }
}
