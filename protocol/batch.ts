/**
 * A batch is messages laid end to end: the unit that is sent, stored and forwarded. Each has a
 * six-byte header (u32 size of the data, big-endian; u8 kind; u8 size of the label), then its
 * label, then its data. The server reads the headers and never the data.
 */
import { type Bytes, copyInto, fromUtf8, isWellFormed, utf8Encoder, viewOf } from "./bytes.ts";
import { coded, SignalboxError } from "./errors.ts";
import { decodeValue, encodeParts } from "./value.ts";

export const HEADER_BYTES = 6;
const NO_BYTES: Bytes = /* @__PURE__ */ new Uint8Array();
export const NO_LABEL: Bytes = NO_BYTES;

/** Holds the place, and so the number, of a message that has been acknowledged. */
export const KIND_GONE = 0;
export const KIND_VALUE = 1;
const KIND_BYTES = 2;
const KIND_TEXT = 3;
/** The upper bits of the kind are the server's, for a dialect's notes to itself. */
const KIND_MASK = 15;

export const startsWithBytes = (batch: Bytes): boolean => batch[4] === KIND_BYTES;

export class BatchWriter {
  #buffer: Bytes;
  size = 0;
  count = 0;

  constructor(capacity = 0) {
    this.#buffer = capacity ? new Uint8Array(capacity) : NO_BYTES;
  }

  /** Copies the data in, or throws and leaves the batch as it was. */
  add(data: unknown, label: Bytes, maxBytes: number): void {
    const start = this.size + HEADER_BYTES + label.length;
    // UTF-8 cannot carry half of a surrogate pair, but JSON's escapes can.
    const text = typeof data === "string" && isWellFormed(data) ? data : undefined;
    const raw = text === undefined ? viewOf(data) : undefined;
    const parts = text === undefined ? (raw ? [raw] : encodeParts(data)) : [];
    let size = text?.length ?? 0;
    for (const part of parts) size += part.length;

    if (size <= maxBytes) {
      this.#reserve(start + (text ? size * 3 : size));
      if (text) size = utf8Encoder().encodeInto(text, this.#buffer.subarray(start)).written;
      else copyInto(this.#buffer, parts, start);
    }
    if (size > maxBytes) throw tooLarge("message", size, maxBytes);

    const buffer = this.#buffer;
    let at = this.size;
    for (let shift = 24; shift >= 0; shift -= 8) buffer[at++] = size >> shift;
    buffer[at++] = text !== undefined ? KIND_TEXT : raw ? KIND_BYTES : KIND_VALUE;
    buffer[at++] = label.length;
    if (label.length) buffer.set(label, at);
    this.size = start + size;
    this.count++;
  }

  /** Copies in a message of another batch, header and all. */
  addEncoded(message: Uint8Array): void {
    this.#reserve(this.size + message.length);
    this.#buffer.set(message, this.size);
    this.size += message.length;
    this.count++;
  }

  bytes(): Bytes {
    return this.#buffer.subarray(0, this.size);
  }

  /** Lets go of the space to grow, if that is much. */
  trim(): void {
    if (this.#buffer.length > 1.25 * this.size) this.#buffer = this.#buffer.slice(0, this.size);
  }

  #reserve(needed: number): void {
    if (needed <= this.#buffer.length) return;
    const larger = new Uint8Array(needed + this.size * 3);
    if (this.size) larger.set(this.bytes());
    this.#buffer = larger;
  }
}

export const tooLarge = (what: string, size: number, limit: number): SignalboxError =>
  new SignalboxError(
    "too_large",
    `The ${what} has ${size} bytes; the limit is ${limit}. Send less`,
  );

/** The message whose header starts at `at`: its label spans `label` to `data`, its data `data` to `end`. */
export function messageAt(
  batch: Uint8Array,
  at: number,
): { kind: number; label: number; data: number; end: number } {
  let size = 0;
  for (let i = 0; i < 4; i++) size = size * 256 + (batch[at + i] as number);
  const label = at + HEADER_BYTES;
  const data = label + (batch[at + 5] as number);
  // Written so that NaN, from a header that is cut short, fails too.
  if (!(data + size <= batch.length)) {
    throw new SignalboxError("bad_frame", "A batch has a false length");
  }
  return { kind: batch[at + 4] as number, label, data, end: data + size };
}

export function walkBatch(
  batch: Uint8Array,
  visit: (kind: number, label: number, data: number, end: number) => void,
): void {
  for (let at = 0; at < batch.length; ) {
    const { kind, label, data, end } = messageAt(batch, at);
    visit(kind, label, data, end);
    at = end;
  }
}

/** Whether the message's data is an encoded value, and not bare text or bytes. */
export const isValueKind = (kind: number): boolean =>
  (kind & KIND_MASK) !== KIND_TEXT && (kind & KIND_MASK) !== KIND_BYTES;

export function decodeMessage(kind: number, data: Uint8Array): unknown {
  try {
    if ((kind & KIND_MASK) === KIND_TEXT) return fromUtf8(data);
    return (kind & KIND_MASK) === KIND_BYTES ? new Uint8Array(data) : decodeValue(data);
  } catch (cause) {
    throw coded(cause, "bad_value", "Unreadable message");
  }
}
