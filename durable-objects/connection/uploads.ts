/**
 * The packets that are coming in parts. Each is in memory until it is whole, so only so many are admitted
 * at once. The others wait, by having their echoes withheld. Some space is kept for those that are much
 * quicker, so that slow links hold up only each other.
 */

import { Assembler, checkPart } from "../../protocol/assembler.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import type { Part } from "../../protocol/frames.ts";
import type { Participant } from "../room/participant.ts";
import type { Memory } from "./memory.ts";

export interface Uploader extends Pick<Participant, "hold" | "release"> {
  /** What is held for it is getting on. */
  moved(): void;
  /** It is the room that keeps it waiting, and not a dead link. */
  reassure(): void;
}

interface Upload {
  size: number;
  assembler: Assembler;
  parts: Bytes[];
  isAdmitted: boolean;
  /** From when its pace is measured, and how much had come by then. */
  start: { at: number; received: number };
  /** When its latest part came. */
  movedAt: number;
  resume?: (() => void) | undefined;
}

/** How long the rest would take. One that is admitted and silent is as slow as if its next part came now. */
function msLeftOf(
  { size, assembler, parts, start, movedAt, isAdmitted }: Upload,
  now: number,
): number {
  const next = isAdmitted ? (parts.at(-1)?.length ?? 0) : 0;
  const ms = (isAdmitted ? now : movedAt) - start.at;
  const carried = assembler.received - start.received + next;
  return carried ? ((size - assembler.received) * ms) / carried : Infinity;
}

const MAX_BYTES = 8 << 20;
const MAX_BYTES_IF_QUICK = 11 << 20;
const QUICK = 1 / 4;
/** One that has been silent for this long keeps no space but for what has come, and must be admitted again. */
const SILENT_MS = 3000;
const RETRY_MS = 100;

export class Uploads {
  readonly #memory: Memory;
  readonly #now: () => number;
  readonly #uploads = new Map<Uploader, Upload>();
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(memory: Memory, now: () => number) {
    this.#memory = memory;
    this.#now = now;
  }

  /** Gives the packet, if this was its last part. */
  add(from: Uploader, part: Part): Bytes | undefined {
    const upload: Upload = this.#uploads.get(from) ?? {
      size: part.size,
      assembler: new Assembler(),
      parts: [],
      isAdmitted: false,
      start: { at: this.#now(), received: part.bytes.length },
      movedAt: 0,
    };
    this.#uploads.set(from, upload);
    const { assembler, size } = upload;
    // A copy, since a view would keep all of the packet that it came in.
    const bytes = part.bytes.slice();
    const packet = assembler.add(checkPart({ size, at: part.at ?? assembler.received, bytes }));
    if (packet) {
      this.forget(from);
      return packet;
    }
    upload.movedAt = this.#now();
    upload.parts.push(bytes);
    from.hold(bytes);
    from.moved();
    return undefined;
  }

  /** Calls `resume` once its upload, if it has one, may go on. A later call takes its place. */
  whenGoingOn(from: Uploader, resume: () => void): void {
    const upload = this.#uploads.get(from);
    if (!upload || upload.isAdmitted) {
      resume();
      return;
    }
    upload.resume = resume;
    this.#admit();
  }

  forget(from: Uploader): void {
    for (const bytes of this.#uploads.get(from)?.parts ?? []) from.release(bytes);
    this.#uploads.delete(from);
  }

  #admit(): void {
    const now = this.#now();
    let [taken, slowest] = [this.#memory.heldElsewhere, -1];
    for (const upload of this.#uploads.values()) {
      upload.isAdmitted &&= now - Math.max(upload.movedAt, upload.start.at) < SILENT_MS;
      taken += upload.isAdmitted ? upload.size : upload.assembler.received;
      if (upload.isAdmitted) slowest = Math.max(slowest, msLeftOf(upload, now));
    }
    for (const [from, upload] of this.#uploads) {
      const { resume, size, assembler } = upload;
      if (upload.isAdmitted || !resume) continue;
      const left = size - assembler.received;
      const limit = msLeftOf(upload, now) < slowest * QUICK ? MAX_BYTES_IF_QUICK : MAX_BYTES;
      // One is always admitted, or all might wait for each other.
      if (taken + left <= limit || slowest < 0) {
        [taken, slowest] = [taken + left, Math.max(slowest, 0)];
        upload.isAdmitted = true;
        upload.start = { at: now, received: assembler.received };
        upload.resume = undefined;
        resume();
        continue;
      }
      from.reassure();
      this.#timer ??= setTimeout(() => {
        this.#timer = undefined;
        this.#admit();
      }, RETRY_MS);
    }
  }
}
