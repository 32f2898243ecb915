/** One pass of a reader over a file. It asks for about as much as it has lately read in half a second. */
import { type Bytes, randomId, viewOf } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { deferred } from "../events.ts";
import { now } from "../host.ts";
import { type Frame, type FrameOf, type Offer, PIECE_BYTES } from "./frames.ts";

/** What is asked for may queue ahead of another file, so on a slow path it is little. */
const MIN_WINDOW = 4 * PIECE_BYTES;
const MAX_WINDOW = 64 * PIECE_BYTES;
const QUEUE_MS = 500;

export class Download {
  /** How far the app has read. */
  got: number;
  readonly #offer: Offer;
  readonly #say: (frame: Frame) => void;
  /** The sender's pass. It is begun afresh when a piece has gone missing. */
  #pass: { read: string; from: number; upTo: number } | undefined;
  readonly #pieces: Bytes[] = [];
  #arrived: number;
  #arrival = deferred();
  #window = MIN_WINDOW;
  #measured: { at: number; got: number } | undefined;
  #error: SignalboxError | undefined;

  constructor(offer: Offer, offset: number, say: (frame: Frame) => void) {
    this.#offer = offer;
    this.#say = say;
    this.got = this.#arrived = offset;
  }

  /** The next piece, or nothing at the end. */
  async next(): Promise<Bytes | undefined> {
    if (!this.#error && this.got < this.#offer.size) this.#ask();
    while (!this.#error && !this.#pieces.length && this.got < this.#offer.size) {
      this.#arrival = deferred();
      await this.#arrival.promise;
    }
    if (this.#error) throw this.#error;
    const piece = this.#pieces.shift();
    this.got += piece?.length ?? 0;
    return piece;
  }

  /** False if the piece is not what was sent. */
  take({ read, at, sum, bytes: given }: FrameOf<"piece">): boolean {
    const pass = this.#pass;
    if (read !== pass?.read || at < this.#arrived) return true;
    const bytes = viewOf(given);
    if (!bytes?.length || !(at + bytes.length <= pass.upTo) || crc32(bytes) !== sum) return false;
    if (at > this.#arrived) {
      this.askAgain();
      return true;
    }
    this.#arrived += bytes.length;
    this.#pieces.push(bytes);
    this.#arrival.resolve();
    return true;
  }

  /** Frames may have been lost. */
  askAgain(): void {
    if (!this.#pass || this.#error) return;
    this.#pass = undefined;
    this.#ask();
  }

  fail(error: SignalboxError): void {
    this.#error = error;
    this.#pieces.length = 0;
    this.#arrival.resolve();
  }

  #ask(): void {
    const { id, size } = this.#offer;
    const { got } = this;
    const pass = this.#pass;
    if (pass && (pass.upTo === size || pass.upTo - got > 0.75 * this.#window)) return;
    this.#adapt();
    const upTo = Math.min(size, Math.max(pass?.upTo ?? this.#arrived, got + this.#window));
    this.#pass = { read: pass?.read ?? randomId(), from: pass?.from ?? this.#arrived, upTo };
    this.#say({ is: "pull", id, got, ...this.#pass });
  }

  /** Once for each window that has been read, it doubles or halves. */
  #adapt(): void {
    const before = this.#measured;
    if (before && this.got - before.got < this.#window) return;
    this.#measured = { at: now(), got: this.got };
    if (!before) return;
    const ms = now() - before.at;
    if (ms < QUEUE_MS) this.#window = Math.min(MAX_WINDOW, 2 * this.#window);
    else if (ms > 2 * QUEUE_MS) this.#window = Math.max(MIN_WINDOW, this.#window / 2);
  }
}
