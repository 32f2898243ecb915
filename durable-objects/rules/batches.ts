/** What the server does with a batch. It reads the headers of messages, and never their data. */
import {
  BatchWriter,
  HEADER_BYTES,
  KIND_GONE,
  messageAt,
  NO_LABEL,
  tooLarge,
  walkBatch,
} from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { MESSAGE_CHARGE, type Range } from "../../protocol/frames.ts";
import { maxBatchBytes } from "../shared/sizes.ts";
import { extend } from "./ranges.ts";

/** What a batch takes of a mailbox. */
export interface Weight {
  /** Its messages, not counting those that are gone. */
  count: number;
  charge: number;
  /** The charge of each of its first few labels. Plain mail has the label "". */
  labels: [label: string, charge: number][];
}

/** A batch that has been found sound. */
export interface CheckedBatch extends Weight {
  bytes: Bytes;
}

const MAX_LABELS = 8;
const labelDecoder = new TextDecoder();

/** A message that is gone leaves its header behind, and that is charged too. */
const chargeOf = (kind: number, size: number): number =>
  kind === KIND_GONE ? HEADER_BYTES : size + MESSAGE_CHARGE;

function weigh(bytes: Bytes, check?: (kind: number, size: number) => void): CheckedBatch {
  const batch: CheckedBatch = { bytes, count: 0, charge: 0, labels: [] };
  // Most messages have the label of the one before, which then need not be decoded.
  let previous: Uint8Array | undefined;
  let share: [string, number] | undefined;
  walkBatch(bytes, (kind, label, data, end) => {
    check?.(kind, end - data);
    const charge = chargeOf(kind, end - label);
    batch.charge += charge;
    if (kind === KIND_GONE) return;
    batch.count++;
    if (!previous || !isAt(bytes, label, data, previous)) {
      previous = bytes.subarray(label, data);
      const name = label < data ? labelDecoder.decode(previous) : "";
      share = batch.labels.find(([known]) => known === name);
      if (!share && batch.labels.length < MAX_LABELS) {
        share = [name, 0];
        batch.labels.push(share);
      }
    }
    if (share) share[1] += charge;
  });
  return batch;
}

function isAt(bytes: Bytes, start: number, end: number, wanted: Uint8Array): boolean {
  if (end - start !== wanted.length) return false;
  for (let i = 0; i < wanted.length; i++) if (bytes[start + i] !== wanted[i]) return false;
  return true;
}

export function checkBatch(bytes: Bytes, maxMessageBytes: number): CheckedBatch {
  const batch = weigh(bytes, (kind, size) => {
    if (size > maxMessageBytes) throw tooLarge("message", size, maxMessageBytes);
    if (kind === KIND_GONE) throw new SignalboxError("bad_frame", "A message has kind 0");
  });
  if (!batch.count) throw new SignalboxError("bad_frame", "A batch is empty");
  const limit = maxBatchBytes(maxMessageBytes);
  if (bytes.length > limit) throw tooLarge("batch", bytes.length, limit);
  return batch;
}

/** A batch of one message, for senders that make no batches themselves. */
export function batchOf(data: unknown, maxMessageBytes: number): CheckedBatch {
  const writer = new BatchWriter();
  writer.add(data, NO_LABEL, maxMessageBytes);
  return checkBatch(writer.bytes(), maxMessageBytes);
}

/** The batch as several, of at most this many messages each. */
export function cut(batch: CheckedBatch, maxCount: number): CheckedBatch[] {
  if (batch.count <= maxCount) return [batch];
  const pieces: CheckedBatch[] = [];
  let [start, count] = [0, 0];
  walkBatch(batch.bytes, (_kind, _label, _data, end) => {
    if (++count % maxCount && count < batch.count) return;
    pieces.push(weigh(batch.bytes.subarray(start, end)));
    start = end;
  });
  return pieces;
}

/**
 * The messages of a batch from number `from` on, up to `until` or until they come to `maxBytes`. It
 * ends before a message that is gone, or if it begins with one, is empty and spans all those.
 */
export function pieceOf(
  batch: Bytes,
  first: number,
  [from, until]: Range,
  maxBytes: number,
): { bytes: Bytes; last: number } {
  let [start, seq] = [0, first];
  for (; seq < from; seq++) start = messageAt(batch, start).end;
  const gone = messageAt(batch, start).kind === KIND_GONE;
  let end = start;
  for (; end < batch.length && seq <= until; seq++) {
    const message = messageAt(batch, end);
    if ((message.kind === KIND_GONE) !== gone || (end > start && message.end - start > maxBytes))
      break;
    end = message.end;
  }
  return { bytes: batch.subarray(start, gone ? start : end), last: seq - 1 };
}

/** The charge of each message, with 0 for one that is gone. */
export function chargesOf(batch: Bytes, span: number): Uint32Array {
  const charges = new Uint32Array(span);
  let index = 0;
  walkBatch(batch, (kind, label, _data, end) => {
    charges[index++] = kind === KIND_GONE ? 0 : chargeOf(kind, end - label);
  });
  return charges;
}

/**
 * The batch less the messages in `ranges`, which are merged, with the numbers of its ends. A bare
 * header keeps the place of each one that is gone from between two that stay.
 */
export function without(
  batch: Bytes,
  start: number,
  ranges: Range[],
): CheckedBatch & { first: number; last: number } {
  const kept = new Uint8Array(batch.length);
  let size = 0;
  let [first, last] = [0, 0];
  let seq = start - 1;
  let next = 0;
  walkBatch(batch, (kind, label, _data, end) => {
    seq++;
    while ((ranges[next]?.[1] ?? seq) < seq) next++;
    if (kind === KIND_GONE || (ranges[next]?.[0] ?? Infinity) <= seq) return;
    // The header of a message that is gone is all zeros, as the buffer is.
    if (first) size += (seq - last - 1) * HEADER_BYTES;
    else first = seq;
    last = seq;
    for (let at = label - HEADER_BYTES; at < label; at++) kept[size++] = batch[at] as number;
    if (end > label) kept.set(batch.subarray(label, end), size);
    size += end - label;
  });
  return { ...weigh(kept.subarray(0, size)), first, last };
}

/** The numbers of the messages that are still in the batch. */
export function remaining(batch: Bytes, first: number): Range[] {
  const ranges: Range[] = [];
  let seq = first;
  walkBatch(batch, (kind) => {
    if (kind !== KIND_GONE) extend(ranges, seq);
    seq++;
  });
  return ranges;
}
