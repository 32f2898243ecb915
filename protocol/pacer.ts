/**
 * Keeps a slow link responsive. Packets go out within the window, and large ones in parts: each part is a
 * sign of life, and urgent frames can go between them.
 */
import { type Bytes, concat } from "./bytes.ts";
import { SignalboxError } from "./errors.ts";
import type { LinkFrame, Part } from "./frames.ts";
import { encodeValue } from "./value.ts";
import { MIN_PART_BYTES, Window, type WindowKind } from "./window.ts";

export interface PacerEvents {
  now(): number;
  write(packet: Bytes): void;
  /** All of this packet has been written. */
  written?(packet: Bytes): void;
}

export class Pacer {
  readonly #events: PacerEvents;
  readonly #window: Window;
  readonly #queue: Bytes[] = [];
  /** How much of the first in the queue has gone. */
  #offset = 0;

  constructor(kind: WindowKind, events: PacerEvents) {
    this.#events = events;
    this.#window = new Window(events.now, kind);
  }

  get busy(): boolean {
    return this.#queue.length > 0;
  }

  send(packet: Bytes): void {
    this.#queue.push(packet);
    this.pump();
  }

  confirm(tag: number): void {
    this.#window.confirm(tag);
    this.pump();
  }

  /** With `all` it writes all that waits, because the connection is about to close. */
  pump(all?: boolean): void {
    const { write, written } = this.#events;
    const window = this.#window;
    const probe = (): LinkFrame => ({ type: "probe", tag: window.probe() });
    for (
      let packet = this.#queue[0];
      packet && (all || window.space > 0);
      packet = this.#queue[0]
    ) {
      const at = this.#offset;
      const bytes = packet.subarray(at, all ? Infinity : at + window.partSize);
      const last = at + bytes.length === packet.length;
      this.#offset = last ? 0 : at + bytes.length;
      if (last) this.#queue.shift();
      const probeIsDue = window.sent(bytes.length);
      if (bytes.length < packet.length) {
        write(encodeValue([{ type: "part", size: packet.length, at, bytes }, probe()]));
      } else {
        write(packet);
        if (probeIsDue) write(encodeValue([probe()]));
      }
      if (last) written?.(packet);
    }
    if (this.busy && window.awaitsNothing) write(encodeValue([probe()]));
  }
}

/** Puts the parts of a packet together again. */
export class Assembler {
  received = 0;
  #parts: Bytes[] = [];

  /** Gives the packet once it is whole. */
  add({ size, at = this.received, bytes }: Part): Bytes | undefined {
    if (at !== this.received)
      throw new SignalboxError("session_lost", "A part was lost. Reconnect");
    this.#parts.push(bytes);
    this.received += bytes.length;
    if (this.received > size || (this.received < size && bytes.length < MIN_PART_BYTES)) {
      throw new SignalboxError("bad_frame", "A part has a false size");
    }
    if (this.received < size) return undefined;
    this.received = 0;
    return concat(this.#parts.splice(0));
  }
}
