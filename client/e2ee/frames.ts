/** The frames of a secure channel. */
import { type Bytes, concat, viewOf } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { VERSION } from "./suite.ts";

const MAGIC = 0xe2;
export const RUN_BYTES = 16;
const HEADER_BYTES = 3 + 2 * RUN_BYTES;

/** In the order of their numbers, from 1. */
const TYPES = [
  "hello",
  "key",
  "commit",
  "reveal",
  "confirm",
  "part",
  "data",
  "bye",
  "abort",
] as const;

export type FrameType = (typeof TYPES)[number];

export interface Frame {
  type: FrameType;
  from: Bytes;
  to: Bytes;
  /** The associated data of a sealed body. */
  header: Bytes;
  body: Bytes;
}

export const headerOf = (type: FrameType, from: Bytes, to: Bytes): Bytes =>
  concat([Uint8Array.of(MAGIC, VERSION, TYPES.indexOf(type) + 1), from, to]);

/** Undefined for anything that is not a frame. */
export function parseFrame(data: unknown): Frame | undefined {
  const bytes = viewOf(data);
  if (!bytes || bytes.length < HEADER_BYTES || bytes[0] !== MAGIC) return undefined;
  const type = TYPES[(bytes[2] as number) - 1];
  if (bytes[1] !== VERSION && type === "hello") {
    const message = `The peer's secure channel is not of version ${VERSION}. Update both sides`;
    throw new SignalboxError("unsupported_version", message);
  }
  if (bytes[1] !== VERSION || !type) return undefined;
  const body = bytes.subarray(HEADER_BYTES);
  return {
    type,
    from: bytes.slice(3, 3 + RUN_BYTES),
    to: bytes.subarray(3 + RUN_BYTES, HEADER_BYTES),
    header: bytes.slice(0, HEADER_BYTES),
    // A handshake keeps its frames, which must not change under it. Data is copied as it is opened.
    body: type === "data" || type === "part" ? body : body.slice(),
  };
}

export const isSame = (one: Bytes, other: Bytes | undefined): boolean =>
  one.length === other?.length && one.every((byte, i) => byte === other[i]);

const FAILURES = {
  tampered: "A frame was changed, repeated, reordered or lost on the way. Open a new channel",
  wrong_key: "The two sides do not have the same key, mode, context or addresses. Check both",
  not_verified: "The digits were not confirmed. If they differed, someone is in the middle",
  closed: "The peer gave up on the channel. Open a new one",
};

/** What an abort frame can say, in the order of their numbers. */
export const ABORT_CODES: string[] = Object.keys(FAILURES);

export const failure = (code: keyof typeof FAILURES): SignalboxError =>
  new SignalboxError(code, FAILURES[code]);

export const aborted = ([reason = 0]: Bytes): SignalboxError =>
  failure((ABORT_CODES[reason] ?? "tampered") as keyof typeof FAILURES);
