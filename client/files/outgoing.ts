/** One file that is being sent. It reads from the blob only what the receiver has asked for. */
import { slicesOf } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { type Deferred, deferred, type Listeners } from "../events.ts";
import type { Reserve } from "./budget.ts";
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

export interface Outlet {
  say(frame: Frame): void;
  reserve: Reserve;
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
    pass.running = true;
    while (this.#pass === pass && pass.at < pass.upTo) {
      const [start, end] = [pass.at, Math.min(pass.upTo, pass.at + READ_BYTES)];
      const release = await this.#outlet.reserve(end - start);
      await this.#sendBlock(pass, start, end).finally(release);
      pass.at = end;
    }
    pass.running = false;
  }

  async #sendBlock(pass: Pass, start: number, end: number): Promise<void> {
    if (this.#pass !== pass) return;
    const block = new Uint8Array(await this.#blob.slice(start, end).arrayBuffer());
    if (this.#pass !== pass) return;
    if (block.length !== end - start) throw new Error("It is shorter than it was");
    const piece = { is: "piece", id: this.offer.id, read: pass.read } as const;
    for (const [offset, bytes] of slicesOf(block, PIECE_BYTES)) {
      this.#outlet.say({ ...piece, at: start + offset, sum: crc32(bytes), bytes });
    }
  }

  #unreadable(pass: Pass, cause: unknown): void {
    if (this.#pass !== pass) return;
    this.#outlet.say({ is: "cancel", id: this.offer.id, cause: "unreadable" });
    this.end(ending("unreadable", cause));
  }
}
