/** What the server does with a batch. It reads the headers of messages, and never their data. */
import {
  BatchWriter,
  decodeMessage,
  HEADER_BYTES,
  KIND_GONE,
  NO_LABEL,
  tooLarge,
  walkBatch,
} from "../../protocol/batch.ts";
import { type Bytes, concat } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { MESSAGE_CHARGE, type Range } from "../../protocol/frames.ts";

/** A sender closes a batch when it has this many bytes. Its last message may come on top. */
export const BATCH_BYTES = 256 * 1024;
const MAX_LABEL_BYTES = 255;

/** A batch that has been found sound. */
export interface Batch {
  bytes: Bytes;
  count: number;
  /** What it takes of a mailbox. */
  charge: number;
}

export const maxBatchBytes = (maxMessageBytes: number): number =>
  BATCH_BYTES + HEADER_BYTES + MAX_LABEL_BYTES + maxMessageBytes;

export function checkBatch(bytes: Bytes, maxMessageBytes: number): Batch {
  let count = 0;
  let charge = 0;
  walkBatch(bytes, (kind, label, data, end) => {
    if (end - data > maxMessageBytes) throw tooLarge("message", end - data, maxMessageBytes);
    if (kind === KIND_GONE) throw new SignalboxError("bad_frame", "A message has kind 0");
    count++;
    charge += end - label + MESSAGE_CHARGE;
  });
  if (!count) throw new SignalboxError("bad_frame", "A batch is empty");
  const limit = maxBatchBytes(maxMessageBytes);
  if (bytes.length > limit) throw tooLarge("batch", bytes.length, limit);
  return { bytes, count, charge };
}

/** A batch of one message, for senders that make no batches themselves. */
export function batchOf(data: unknown, maxMessageBytes: number): Batch {
  const writer = new BatchWriter();
  writer.add(data, NO_LABEL, maxMessageBytes);
  return checkBatch(writer.bytes(), maxMessageBytes);
}

export interface Message {
  seq: number;
  kind: number;
  label: Bytes;
  size: number;
  /** Undefined when its sender wrote something that is not a value. */
  data: unknown;
}

/** The messages of a batch, for readers that cannot take batches. */
export function messagesOf(batch: Bytes, first: number): Message[] {
  const messages: Message[] = [];
  let next = first;
  walkBatch(batch, (kind, label, start, end) => {
    const seq = next++;
    if (kind === KIND_GONE) return;
    let data: unknown;
    try {
      data = decodeMessage(kind, batch.subarray(start, end));
    } catch {
      // One sender's rubbish must not stop the reader's other mail.
    }
    messages.push({ seq, kind, label: batch.subarray(label, start), size: end - start, data });
  });
  return messages;
}

const GONE = new Uint8Array(HEADER_BYTES);

/** The batch with a bare header in place of each message in `ranges`, which are merged. */
export function without(batch: Bytes, first: number, ranges: Range[]): Batch {
  const parts: Uint8Array[] = [];
  let seq = first;
  let next = 0;
  let count = 0;
  let charge = 0;
  walkBatch(batch, (kind, label, _data, end) => {
    while ((ranges[next]?.[1] ?? seq) < seq) next++;
    const gone = kind === KIND_GONE || (ranges[next]?.[0] ?? Infinity) <= seq;
    parts.push(gone ? GONE : batch.subarray(label - HEADER_BYTES, end));
    seq++;
    if (gone) return;
    count++;
    charge += end - label + MESSAGE_CHARGE;
  });
  return { bytes: concat(parts), count, charge };
}

/** The numbers of the messages that are still in the batch. */
export function remaining(batch: Bytes, first: number): Range[] {
  const ranges: Range[] = [];
  let seq = first;
  walkBatch(batch, (kind) => {
    const previous = ranges.at(-1);
    if (kind !== KIND_GONE && previous?.[1] === seq - 1) previous[1] = seq;
    else if (kind !== KIND_GONE) ranges.push([seq, seq]);
    seq++;
  });
  return ranges;
}
