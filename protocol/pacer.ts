/**
 * Keeps a slow link responsive. Whatever is written to a socket is out of reach, and all that comes
 * later waits behind it. So packets go out no faster than the other end echoes probes, and large
 * ones in parts: each part is a sign of life, and urgent frames can go between them.
 */
import { type Bytes, concat } from "./bytes.ts";
import { SignalboxError } from "./errors.ts";
import type { LinkFrame } from "./frames.ts";
import { encodeValue } from "./value.ts";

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

export interface PacerEvents {
  now(): number;
  write(packet: Bytes): void;
  /** All of this packet has been written. */
  written?(packet: Bytes): void;
}

export class Pacer {
  readonly #events: PacerEvents;
  readonly #queue: Bytes[] = [];
  /** How much of the first in the queue has gone. */
  #offset = 0;
  #probes: Probe[] = [];
  #unprobed = 0;
  #window = MIN_WINDOW;
  #quickestMs = Infinity;
  #probedAt = 0;
  #tags = 0;

  constructor(events: PacerEvents) {
    this.#events = events;
  }

  get busy(): boolean {
    return this.#queue.length > 0;
  }

  send(packet: Bytes): void {
    if (!this.#probes.length && this.#events.now() - this.#probedAt > IDLE_MS) {
      this.#window = MIN_WINDOW;
      this.#unprobed = Math.min(this.#unprobed, MIN_PART_BYTES);
    }
    this.#queue.push(packet);
    this.#pump();
  }

  /** An echo also answers every probe before its own. */
  confirm(tag: number): void {
    const answered = this.#probes.splice(0, this.#probes.findIndex((each) => each.tag === tag) + 1);
    for (const { at, bytes, ahead, pressed } of answered) {
      const ms = Math.max(1, this.#events.now() - at);
      this.#quickestMs = Math.min(this.#quickestMs, ms);
      const fitting = (ahead / ms) * (this.#quickestMs + QUEUE_MS);
      const grown = this.#window + (pressed ? 2 * bytes : 0);
      this.#window = Math.max(MIN_WINDOW, Math.min(fitting, grown, MAX_WINDOW));
    }
    this.#pump();
  }

  /** Writes all that waits, because the connection is about to close. */
  drain(): void {
    this.#window = Infinity;
    this.#pump();
  }

  #unconfirmed(): number {
    return this.#probes.reduce((sum, { bytes }) => sum + bytes, this.#unprobed);
  }

  #pump(): void {
    const { write, written } = this.#events;
    const step = Math.max(MIN_PART_BYTES, Math.floor(this.#window / 4));
    for (let packet = this.#queue[0]; packet; packet = this.#queue[0]) {
      if (this.#unconfirmed() >= this.#window) {
        if (!this.#probes.length) write(encodeValue([this.#probe()]));
        return;
      }
      const bytes = packet.subarray(this.#offset, this.#offset + step);
      const last = this.#offset + bytes.length === packet.length;
      this.#offset = last ? 0 : this.#offset + bytes.length;
      this.#unprobed += bytes.length;
      if (last) this.#queue.shift();

      if (bytes.length < packet.length) {
        write(encodeValue([{ type: "part", size: packet.length, bytes }, this.#probe()]));
      } else {
        write(packet);
        if (this.#unprobed >= step) write(encodeValue([this.#probe()]));
      }
      if (last) written?.(packet);
    }
  }

  #probe(): LinkFrame {
    const tag = ++this.#tags;
    const at = this.#events.now();
    this.#probedAt = at;
    this.#probes.push({
      tag,
      at,
      bytes: this.#unprobed,
      ahead: this.#unconfirmed(),
      pressed: this.busy,
    });
    this.#unprobed = 0;
    return { type: "probe", tag };
  }
}

/** Puts the parts of a packet together again. */
export class Assembler {
  #parts: Bytes[] = [];
  #received = 0;

  get busy(): boolean {
    return this.#received > 0;
  }

  /** Gives the packet once it is whole. */
  add({ size, bytes }: { size: number; bytes: Bytes }): Bytes | undefined {
    this.#parts.push(bytes);
    this.#received += bytes.length;
    if (this.#received > size || (this.#received < size && bytes.length < MIN_PART_BYTES)) {
      throw new SignalboxError("bad_frame", "A part has a false size");
    }
    if (this.#received < size) return undefined;
    this.#received = 0;
    return concat(this.#parts.splice(0));
  }
}
