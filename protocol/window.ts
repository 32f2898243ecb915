/**
 * How much may be on its way over one connection. Whatever is written to a socket is out of reach, and
 * all that comes later waits behind it. So a sender asks now and then, with a probe, how far the other end
 * has come, and sends no more than its window ahead of the echoes.
 */

/** Under two seconds' worth at 10 KiB/s. */
const MIN_WINDOW = 16_384;
/** Enough for most bursts to need no round trip, and no more than 13 s on a link of 10 KiB/s. */
const FIRST_WINDOW = 131_072;
const MAX_WINDOW = 8 << 20;
export const MIN_PART_BYTES = 8192;
/** The window is what the link carries in this time: a long round trip, and a short queue. */
const WINDOW_MS = 1200;

/**
 * The server passes a batch on once it has all of its packet. So one of this size ends a packet, and a
 * connection's first are no larger. While TCP gathers speed, the reader's link then does so alongside.
 */
export const FIRST_BATCH_BYTES = 12_000;

/** `bytes` went out from `begunAt` until the probe did, and with them, `ahead` were unconfirmed. */
type Probe = [tag: number, at: number, begunAt: number, bytes: number, ahead: number];

export class Window {
  /** What the link has shown that it can take. */
  size = FIRST_WINDOW;
  /** The bytes that have been sent and not confirmed. */
  unconfirmed = 0;
  /** That of the latest probe. */
  tag = 0;
  readonly probes: Probe[] = [];
  readonly #now: () => number;
  #unprobed = 0;
  #begunAt = 0;
  #echoedAt = -Infinity;

  constructor(now: () => number) {
    this.#now = now;
  }

  get space(): number {
    return this.size - this.unconfirmed;
  }

  /** The link may have become a slow one since. */
  get isIdle(): boolean {
    return this.#now() - this.#echoedAt > 2 * WINDOW_MS;
  }

  /** The most that one part should have. Each is a sign of life, and must come in time. */
  get partSize(): number {
    return Math.min(this.size, this.isIdle ? FIRST_WINDOW : MAX_WINDOW) >> 1;
  }

  /** Counts what has been written, and says whether a probe should follow it. A full window has one out. */
  sent(bytes: number): boolean {
    if (!this.#unprobed) this.#begunAt = this.#now();
    this.unconfirmed += bytes;
    this.#unprobed += bytes;
    return this.#unprobed >= this.size >> 1;
  }

  /** Gives the tag of a probe that goes out now. Tags must rise. */
  probe(tag: number = this.tag + 1): number {
    this.probes.push([tag, this.#now(), this.#begunAt, this.#unprobed, this.unconfirmed]);
    this.#unprobed = 0;
    this.tag = tag;
    return tag;
  }

  /** An echo also answers every probe before its own. */
  confirm(tag: number): void {
    while ((this.probes[0]?.[0] ?? Infinity) <= tag) {
      const [, at, begunAt, bytes, ahead] = this.probes.shift() as Probe;
      const now = this.#now();
      const carried = (ahead * WINDOW_MS) / (now - begunAt + 1);
      // An echo that is in time is no reason to shrink, however little it was about.
      const least = now - at > WINDOW_MS ? MIN_WINDOW : this.size;
      this.size = Math.max(least, Math.min(this.size + 2 * bytes, carried, MAX_WINDOW));
      this.unconfirmed -= bytes;
      this.#echoedAt = now;
    }
  }
}

/** Over HTTP nothing shows progress until a whole request has arrived, so it starts small after each pause. */
export class HttpWindow extends Window {
  override get space(): number {
    if (this.isIdle && !this.probes.length) this.size = MIN_WINDOW;
    return super.space;
  }

  override get partSize(): number {
    return Math.min(this.size, FIRST_WINDOW) >> 1;
  }
}

/** For a client that takes no parts. */
export class FixedWindow extends Window {
  override size = 2 << 20;

  override sent(bytes: number): boolean {
    return super.sent(bytes) || this.space <= 0;
  }

  override confirm(tag: number): void {
    const { size } = this;
    super.confirm(tag);
    this.size = size;
  }
}
