/** Gathers live messages into batches. They are never stored, and so are let go as they are sent. */
import { BatchWriter } from "../../protocol/batch.ts";
import type { ClientFrame } from "../../protocol/frames.ts";
import { type Label, type Outbox, weightOf } from "./outbox.ts";

/** `to` is undefined for a broadcast. */
type To = string | undefined;

export interface LiveQueue {
  add(to: To, data: unknown, label: Label): void;
  /** Its frames, for as long as they are asked for. */
  take(): Iterable<ClientFrame>;
}

/** It shares the outbox's limits. */
export function createLiveQueue(outbox: Outbox): LiveQueue {
  /** In order. */
  const waiting = new Map<BatchWriter, To>();
  /** The batches that a message may still join without overtaking one for the same member. */
  const open = new Map<To, BatchWriter>();
  return {
    add(to, data, label) {
      const last = open.get(to);
      const writer = last && !outbox.isFull(last) ? last : new BatchWriter();
      outbox.write(writer, data, label);
      if (writer === last) return;
      if (to === undefined || open.has(undefined)) open.clear();
      open.set(to, writer);
      waiting.set(writer, to);
    },
    *take() {
      for (const [writer, to] of waiting) {
        waiting.delete(writer);
        if (open.get(to) === writer) open.delete(to);
        outbox.bytes -= weightOf(writer);
        yield { type: "live", to, batch: writer.bytes() };
      }
    },
  };
}
