/** One file that is being sent. It reads from the blob only what the receiver has asked for. */
import { slicesOf } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { type Deferred, deferred, type Listeners } from "../events.ts";
import {
  ending,
  type Frame,
  type FrameOf,
  isCount,
  type Offer,
  PIECE_BYTES,
  type Progress,
} from "./frames.ts";

const READ_BYTES = 16 * PIECE_BYTES;
/** However much the receiver asks for, no more is read while the transport holds this. */
const BUFFER_BYTES = 16 << 20;

export interface Outlet {
  say(frame: Frame): void;
  /** Resolves once the transport holds less than this. */
  drainedTo(bytes: number): Promise<void>;
}

interface Pass {
  read: string;
  at: number;
  upTo: number;
  running: boolean;
}

export class OutgoingFile {
  readonly offer: Offer;
  readonly outcome: Deferred = deferred();
  readonly #blob: Blob;
  readonly #outlet: Outlet;
  readonly #progress: Listeners<Progress>;
  #pass: Pass | undefined;

  constructor(blob: Blob, offer: Offer, outlet: Outlet, progress: Listeners<Progress>) {
    this.#blob = blob;
    this.offer = offer;
    this.#outlet = outlet;
    this.#progress = progress;
  }

  pull({ read, from, got, upTo }: FrameOf<"pull">): void {
    const { size } = this.offer;
    if (![from, got, upTo].every(isCount) || got > size) return;
    if (this.#pass?.read !== read) this.#pass = { read, at: from, upTo: 0, running: false };
    const pass = this.#pass as Pass;
    pass.upTo = Math.min(upTo, size);
    if (!pass.running) this.#run(pass).catch((cause) => this.#unreadable(pass, cause));
    this.#progress.emit(got, size);
  }

  /** The reader has gone, and another may come. */
  pause(): void {
    this.#pass = undefined;
  }

  end(error?: SignalboxError): void {
    this.pause();
    if (error) {
      this.outcome.reject(error);
      return;
    }
    this.#progress.emit(this.offer.size, this.offer.size);
    this.outcome.resolve();
  }

  async #run(pass: Pass): Promise<void> {
    const { id } = this.offer;
    pass.running = true;
    while (this.#pass === pass && pass.at < pass.upTo) {
      const [start, end] = [pass.at, Math.min(pass.upTo, pass.at + READ_BYTES)];
      await this.#outlet.drainedTo(BUFFER_BYTES);
      const block = new Uint8Array(await this.#blob.slice(start, end).arrayBuffer());
      if (this.#pass !== pass) return;
      if (block.length !== end - start) throw new Error("It is shorter than it was");
      for (const [offset, bytes] of slicesOf(block, PIECE_BYTES)) {
        this.#outlet.say({
          is: "piece",
          id,
          read: pass.read,
          at: start + offset,
          sum: crc32(bytes),
          bytes,
        });
      }
      pass.at = end;
    }
    pass.running = false;
  }

  #unreadable(pass: Pass, cause: unknown): void {
    if (this.#pass !== pass) return;
    this.#outlet.say({ is: "cancel", id: this.offer.id, cause: "unreadable" });
    this.end(ending("unreadable", cause));
  }
}
