/** What the server does with a batch. It reads the headers of messages, and never their data. */
import {
  BatchWriter,
  HEADER_BYTES,
  KIND_GONE,
  NO_LABEL,
  tooLarge,
  walkBatch,
} from "../../protocol/batch.ts";
import { type Bytes, concat } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { MESSAGE_CHARGE, type Range, type Rejection } from "../../protocol/frames.ts";
import { maxBatchBytes } from "../shared/sizes.ts";
import { subtract } from "./ranges.ts";

/** What a batch takes of a log's limit. */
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

/** Its messages that are too large. */
export function oversizedIn(batch: Bytes, maxMessageBytes: number): Rejection[] {
  const rejected: Rejection[] = [];
  let index = 0;
  walkBatch(batch, (_kind, _label, data, end) => {
    if (end - data > maxMessageBytes) {
      const { code, message } = tooLarge("message", end - data, maxMessageBytes);
      rejected.push({ index, code, message });
    }
    index++;
  });
  return rejected;
}

/** The batch less these messages, which are in order. */
export function leaveOut(batch: Bytes, rejected: Rejection[]): Bytes {
  if (!rejected.length) return batch;
  const kept: Bytes[] = [];
  let [index, from] = [0, 0];
  walkBatch(batch, (_kind, label, _data, end) => {
    if (index++ !== rejected[kept.length]?.index) return;
    kept.push(batch.subarray(from, label - HEADER_BYTES));
    from = end;
  });
  return concat([...kept, batch.subarray(from)]);
}

/** A batch of one message, for senders that make no batches themselves. */
export function batchOf(data: unknown, maxMessageBytes: number): Bytes {
  const writer = new BatchWriter();
  writer.add(data, NO_LABEL, maxMessageBytes);
  return writer.bytes();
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

/** Messages that follow each other in a batch: their numbers, and the bytes that they span. */
export interface Run {
  first: number;
  last: number;
  start: number;
  end: number;
}

/** Where a batch, whose first number is `first`, still has messages with the `wanted` numbers. */
export function runsOf(batch: Bytes, first: number, wanted: Range[]): Run[] {
  const runs: Run[] = [];
  let [seq, next] = [first - 1, 0];
  walkBatch(batch, (kind, label, _data, end) => {
    seq++;
    while ((wanted[next]?.[1] ?? seq) < seq) next++;
    if (kind === KIND_GONE || (wanted[next]?.[0] ?? Infinity) > seq) return;
    const run = runs.at(-1);
    if (run?.last === seq - 1) [run.last, run.end] = [seq, end];
    else runs.push({ first: seq, last: seq, start: label - HEADER_BYTES, end });
  });
  return runs;
}

/**
 * The batch less the messages in `ranges`, with the numbers of its ends. A bare header keeps the place of
 * each one that is gone from between two that stay.
 */
export function without(
  batch: Bytes,
  first: number,
  ranges: Range[],
): CheckedBatch & { first: number; last: number } {
  const runs = runsOf(batch, first, subtract([[first, Infinity]], ranges));
  const kept = new Uint8Array(batch.length);
  let [size, last] = [0, 0];
  for (const run of runs) {
    // The header of a message that is gone is all zeros, as the buffer is.
    if (last) size += (run.first - last - 1) * HEADER_BYTES;
    kept.set(batch.subarray(run.start, run.end), size);
    size += run.end - run.start;
    last = run.last;
  }
  return { ...weigh(kept.subarray(0, size)), first: runs[0]?.first ?? 0, last };
}
