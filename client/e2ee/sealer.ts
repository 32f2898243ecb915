/** The sending half of a secure channel: batches what is sent, and seals the batches in order. */
import { BatchWriter, NO_LABEL } from "../../protocol/batch.ts";
import { type Bytes, slicesOf } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { type Deferred, deferred } from "../events.ts";
import { lastOf } from "../host.ts";
import type { Handshake } from "./handshake.ts";

/** As much as `connectPeer` takes, so that wrapping a transport never lowers its limit. */
export const MAX_MESSAGE_BYTES: number = 65 << 20;
/** A sealed frame of this size is one chunk of `connectPeer`, and fits any data channel. */
export const PART_BYTES: number = 56 << 10;

interface Batch extends Deferred {
  writer: BatchWriter;
  /** Sealing has begun, so it takes no more. */
  begun?: boolean;
  /** The size of its last message. */
  stride: number;
}

export interface SealerEvents {
  /** The handshake on which data may move now. */
  ready(): Handshake | undefined;
  /** Gives what the transport's own `send` gives. */
  send(frame: Bytes): unknown;
  failed(cause: unknown): void;
}

export class Sealer {
  /** Bytes that the transport does not have yet. */
  buffered = 0;
  readonly #events: SealerEvents;
  #batches: Batch[] = [];
  #last: Promise<void> = Promise.resolve();
  #pumping = false;

  constructor(events: SealerEvents) {
    this.#events = events;
  }

  /** Copies the data. The promise is that of the transport's `send`. */
  send(data: unknown): Promise<void> {
    const last = lastOf(this.#batches);
    const waiting = last?.begun ? undefined : last;
    // A batch that spilt over would need a second frame, so it ends before one more like its last.
    const open = waiting && waiting.writer.size + waiting.stride <= PART_BYTES;
    const capacity = waiting && Math.min(waiting.writer.size, PART_BYTES) + 4096;
    const batch = open ? waiting : { ...deferred(), writer: new BatchWriter(capacity), stride: 0 };
    const before = batch.writer.size;
    batch.writer.add(data, NO_LABEL, MAX_MESSAGE_BYTES);
    batch.stride = batch.writer.size - before;
    this.buffered += batch.stride;
    if (!open) this.#batches.push(batch);
    this.#last = batch.promise;
    this.pump();
    return batch.promise;
  }

  /** Resolves when the transport has taken all that was sent so far. */
  flush(): Promise<void> {
    return this.#last;
  }

  pump(): void {
    if (this.#pumping) return;
    this.#pumping = true;
    queueMicrotask(() => this.#drain().catch(this.#events.failed));
  }

  end(error: SignalboxError): void {
    for (const { reject } of this.#batches.splice(0)) reject(error);
    this.buffered = 0;
  }

  async #drain(): Promise<void> {
    for (;;) {
      const [batch] = this.#batches;
      const handshake = this.#events.ready();
      if (!batch || !handshake) break;
      await this.#seal(batch, handshake);
    }
    this.#pumping = false;
  }

  /** If the peer reloads meanwhile, the batch stays first in line, for its new run. */
  async #seal(batch: Batch, handshake: Handshake): Promise<void> {
    batch.begun = true;
    const bytes = batch.writer.bytes();
    const sent: unknown[] = [];
    for (const [at, part] of slicesOf(bytes, PART_BYTES)) {
      const type = at + PART_BYTES < bytes.length ? "part" : "data";
      const frame = await handshake.seal(type, part);
      if (this.#events.ready() !== handshake || this.#batches[0] !== batch) return;
      sent.push(this.#events.send(frame));
    }
    // A transport that threw has ended the channel by now.
    if (this.#batches[0] !== batch) return;
    this.#batches.shift();
    this.buffered -= bytes.length;
    Promise.all(sent).then(() => batch.resolve(), batch.reject);
  }
}
