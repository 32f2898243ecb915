import { type Bytes, concat } from "./bytes.ts";
import { SignalboxError } from "./errors.ts";
import type { Part } from "./frames.ts";
import { MIN_PART_BYTES } from "./window.ts";

/** For a sender that is not trusted, whose tiny parts would each take memory. Gives the part back. */
export function checkPart(part: Part & { at: number }): Part {
  const left = part.size - part.at - part.bytes.length;
  if (left === 0 || (left > 0 && part.bytes.length >= MIN_PART_BYTES)) return part;
  throw new SignalboxError("bad_frame", "A part has a false size");
}

/** Puts the parts of a packet together again. */
export class Assembler {
  received = 0;
  #parts: Bytes[] = [];

  /** Gives the packet once it is whole. */
  add({ size, at = this.received, bytes }: Part): Bytes | undefined {
    if (at !== this.received) throw new SignalboxError("session_lost", "A part was lost");
    const end = at + bytes.length;
    this.#parts.push(bytes);
    this.received = end < size ? end : 0;
    return end < size ? undefined : concat(this.#parts.splice(0));
  }
}
