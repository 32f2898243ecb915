/**
 * The sending half of a stream. It holds every message until the peer has confirmed it. Each path
 * is in order and starts from the first unconfirmed chunk, so the receiver has only to drop repeats.
 */
import { tooLarge } from "../../protocol/batch.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { type Deferred, deferred } from "../events.ts";
import {
  CHUNK_BYTES,
  CHUNK_CHARGE,
  type Chunk,
  MAX_MESSAGE_BYTES,
  WINDOW_BYTES,
} from "./chunks.ts";

/** How much may be with the room's client and not yet stored. */
const MAIL_BYTES = 1 << 20;

export interface Paths {
  /** Unset while no data channel is open. */
  direct: ((chunk: Chunk) => void) | undefined;
  /** Resolves when the server has stored the chunk. */
  mail?: (chunk: Chunk) => Promise<void>;
  failed(error: unknown): void;
}

export class Sender {
  readonly #run: string;
  readonly #paths: Paths;
  /** By number, each with the sum of all charges up to and including its own. */
  readonly #chunks = new Map<number, { chunk: Chunk; total: number }>();
  #last = 0;
  /** All up to here is whole messages that the peer has. The entry of this number stays, for its total. */
  #released = 0;
  #acked = 0;
  #direct = 0;
  #mailed = 0;
  #stored = 0;
  #flushes: [n: number, Deferred][] = [];
  #error: SignalboxError | undefined;

  constructor(run: string, paths: Paths) {
    this.#run = run;
    this.#paths = paths;
  }

  /** What neither the peer nor its mailbox has yet. */
  get buffered(): number {
    return this.#between(this.#safe(), this.#last);
  }

  /** The mailbox has been given something that the peer has not confirmed. */
  get hasMailOut(): boolean {
    return this.#mailed > this.#acked;
  }

  send(data: unknown): void {
    const whole = encodeValue(data);
    const size = whole.length;
    if (size > MAX_MESSAGE_BYTES) throw tooLarge("message", size, MAX_MESSAGE_BYTES);
    for (let at = 0; at < size; at += CHUNK_BYTES) {
      const bytes = whole.subarray(at, at + CHUNK_BYTES);
      const total = this.#total(this.#last) + bytes.length + CHUNK_CHARGE;
      const n = ++this.#last;
      this.#chunks.set(n, { chunk: { run: this.#run, n, at, size, bytes }, total });
    }
    this.pump();
  }

  flush(): Promise<void> {
    const waiter = deferred();
    this.#flushes.push([this.#last, waiter]);
    this.#settle();
    return waiter.promise;
  }

  acknowledge(n: number): void {
    while (this.#acked < n && this.#acked < this.#last) {
      const { at, size, bytes } = this.#chunk(++this.#acked);
      if (at + bytes.length < size) continue;
      while (this.#released < this.#acked) this.#chunks.delete(this.#released++);
      // Only its total is needed now, and its bytes would keep the whole message in memory.
      this.#chunk(this.#released).bytes = bytes.slice(0, 0);
    }
    this.pump();
  }

  /** What the data channel had buffered may be lost. With `newPeer`, so may all that was half received. */
  rewind(newPeer?: boolean): void {
    if (newPeer) this.#acked = this.#mailed = this.#released;
    this.#direct = this.#acked;
    this.pump();
  }

  /** With `all`, hands everything to the mailbox at once, because this end is closing. */
  pump(all?: boolean): void {
    const { direct, mail, failed } = this.#paths;
    if (this.#error) return;
    try {
      if (direct && !all) {
        this.#direct = Math.max(this.#direct, this.#acked);
        while (
          this.#direct < this.#last &&
          this.#between(this.#acked, this.#direct) < WINDOW_BYTES
        ) {
          direct(this.#chunk(++this.#direct));
        }
      } else if (mail) {
        this.#mailed = Math.max(this.#mailed, this.#acked);
        while (
          this.#mailed < this.#last &&
          (all || this.#between(this.#safe(), this.#mailed) < MAIL_BYTES)
        ) {
          const n = ++this.#mailed;
          mail(this.#chunk(n)).then(() => {
            this.#stored = Math.max(this.#stored, n);
            this.pump();
          }, failed);
        }
      }
    } catch (error) {
      failed(error);
    }
    this.#settle();
  }

  end(error: SignalboxError): void {
    this.#error = error;
    this.#settle();
  }

  #settle(): void {
    this.#flushes = this.#flushes.filter(([n, { resolve, reject }]) => {
      if (n <= this.#safe()) resolve();
      else if (this.#error) reject(this.#error);
      else return true;
      return false;
    });
  }

  #safe(): number {
    return Math.max(this.#acked, this.#stored);
  }

  #chunk(n: number): Chunk {
    return this.#chunks.get(n)?.chunk as Chunk;
  }

  #total(n: number): number {
    return this.#chunks.get(n)?.total ?? 0;
  }

  #between(from: number, to: number): number {
    return to > from ? this.#total(to) - this.#total(from) : 0;
  }
}
