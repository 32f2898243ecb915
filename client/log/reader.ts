/** The one reader of numbered messages, for a mailbox and for a feed. */
import { decodeMessage, KIND_GONE, walkBatch } from "../../protocol/batch.ts";
import { type Bytes, fromUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { messageLost } from "../service.ts";

export interface Reader {
  /** The server's name for the log as it stood at `seq`. */
  life?: string | undefined;
  /** All up to this number has arrived, or is known to be gone. */
  seq: number;
}

/** The server names every number in turn, so a hole shows that something between has dropped a message. */
export function checkNext(reader: Reader, first: number): void {
  if (first > reader.seq + 1) throw messageLost();
}

/** Gives each message of a batch that is new to the reader. Without a `seq` the batch is live, and all are. */
export function readBatch(
  reader: Reader,
  { batch, seq: next }: { batch: Bytes; seq?: number },
  deliver: (data: unknown, seq: number | undefined, label: string) => void,
  skip: (error: SignalboxError, seq: number | undefined) => void,
): void {
  walkBatch(batch, (kind, labelAt, dataAt, end) => {
    const seq = next && next++;
    if (seq) {
      if (seq <= reader.seq) return;
      reader.seq = seq;
    }
    if (kind === KIND_GONE) return;
    let data: unknown;
    let label = "";
    try {
      if (labelAt < dataAt) label = fromUtf8(batch.subarray(labelAt, dataAt));
      data = decodeMessage(kind, batch.subarray(dataAt, end));
    } catch (cause) {
      return skip(new SignalboxError("bad_value", "Skipped an unreadable message", cause), seq);
    }
    deliver(data, seq, label);
  });
}
