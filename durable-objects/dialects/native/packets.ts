/** The native protocol's packets on their way out. What goes to many members is encoded once. */
import { HEADER_BYTES, startsWithBytes } from "../../../protocol/batch.ts";
import { type Bytes, toUtf8 } from "../../../protocol/bytes.ts";
import { epochOf } from "../../../protocol/feeds.ts";
import type { ServerFrame } from "../../../protocol/frames.ts";
import { encodeValue } from "../../../protocol/value.ts";
import type { StoredPacket } from "../../connection/send-queue.ts";
import type { Log } from "../../log/log.ts";
import type { Reader } from "../../log/readers.ts";
import { lifeAt, type Step } from "../../log/reading.ts";
import { SMALL_BATCH_BYTES } from "../../log/rows.ts";

const encoded = new WeakMap<ServerFrame[], Bytes>();
const stored = new WeakMap<Step[], Map<number, StepsPacket>>();

export function packetOf(frames: ServerFrame[]): Bytes {
  const packet = encoded.get(frames) ?? encodeValue(frames);
  encoded.set(frames, packet);
  return packet;
}

/** A value's text that starts with NUL gets a second one, since one alone stands for bytes. */
const asText = (text: string | undefined): string | undefined =>
  text?.[0] === "\0" ? `\0${text}` : text;

/**
 * The life in an entry's cursor, for a client of version 0.2. Its `secureFeed` takes an entry for a replay
 * unless all have the same, so entries of bytes, as sealed ones are, go without their term.
 */
export const lifeWithoutTerms = (life: string, batch: Bytes | undefined): string =>
  batch && startsWithBytes(batch) ? epochOf(life) : life;

/** A step as a frame of a mailbox, or with a `tag`, of a feed. `offset` is that of its batch in the packet. */
function frameOf(step: Step, tag: number | undefined, offset: number): object {
  const { first, last, life } = step;
  if (step.type !== "messages") {
    const isExpired = step.type === "expired";
    return tag === undefined
      ? { type: isExpired ? "gap" : "skip", first, last }
      : { type: "missed", tag, life, first, last, reason: isExpired ? "expired" : "deleted" };
  }
  const [from, user] = [asText(step.row.sender), asText(step.row.user)];
  const batch = `\0${offset}:${step.size}`;
  return tag === undefined
    ? { type: "mail", from, user, seq: first, batch }
    : { type: "entries", tag, life, seq: first, from, user, time: step.row.at, batch };
}

/** A frame with no messages, which says where a mailbox ends, or with a `tag`, a feed. */
export function endOf(log: Log, tag: number | undefined): ServerFrame {
  const { last, lastAt: time } = log.end;
  if (tag === undefined) return { type: "skip", first: last + 1, last };
  const life = lifeAt(log, last);
  return { type: "entries", tag, life, seq: last + 1, from: "", time, batch: new Uint8Array() };
}

/** The same encoding as `encodeValue` gives, but with batches that stay in their log until they go out. */
class StepsPacket implements StoredPacket {
  readonly length: number;
  whole: Bytes | undefined;
  readonly #json: Bytes;
  readonly #steps: Step[];

  constructor(steps: Step[], tag: number | undefined, more: object[] = []) {
    let size = 0;
    const frames = steps.map((step) => {
      const frame = frameOf(step, tag, size);
      size += step.type === "messages" ? step.size : 0;
      return frame;
    });
    this.#json = toUtf8(JSON.stringify([...frames, ...more]) + (size ? "\n" : ""));
    this.#steps = steps;
    this.length = this.#json.length + size;
  }

  read(start: number, end: number): Bytes | undefined {
    const bytes = new Uint8Array(end - start);
    bytes.set(this.#json.subarray(start, end));
    let at = this.#json.length;
    for (const step of this.#steps) {
      if (step.type !== "messages") continue;
      const [from, to] = [Math.max(start, at), Math.min(end, at + step.size)];
      const piece = from < to ? step.bytes(from - at, to - at) : null;
      if (piece === undefined) return undefined;
      if (piece) bytes.set(piece, from - start);
      at += step.size;
    }
    if (bytes.length < this.length) return bytes;
    // The other readers of this event share it. One that must wait should not keep a large one unseen.
    this.whole = bytes;
    if (bytes.length > SMALL_BATCH_BYTES) {
      queueMicrotask(() => {
        this.whole = undefined;
      });
    }
    return bytes;
  }
}

export function storedPacketOf(
  steps: Step[],
  { tag, until }: Reader,
  takesTerms: boolean,
): StoredPacket {
  if (tag === undefined) return new StepsPacket(steps, tag);
  if (!takesTerms) {
    const { life, last: after } = steps.at(-1) as Step;
    const told = steps.map((step) =>
      step.type === "messages"
        ? { ...step, life: lifeWithoutTerms(step.life, step.bytes(0, HEADER_BYTES)) }
        : step,
    );
    // A subscription still resumes from a position that has a term.
    const moves = until === undefined && told.at(-1)?.life !== life;
    return new StepsPacket(
      told,
      tag,
      moves ? [{ type: "position", tag, life, after, reset: false }] : [],
    );
  }
  const byTag = stored.get(steps) ?? new Map<number, StepsPacket>();
  const packet = byTag.get(tag) ?? new StepsPacket(steps, tag);
  stored.set(steps, byTag.set(tag, packet));
  return packet;
}
