/** Lets mail on other labels go past that for which a mailbox has no space. */
import { BatchWriter, HEADER_BYTES, walkBatch } from "../../protocol/batch.ts";
import { fromUtf8 } from "../../protocol/bytes.ts";
import { type Batch, type Outbox, weightOf } from "./outbox.ts";

function splitByLabel(batch: Batch): Batch[] {
  if (batch.outcomes.size === 1) return [batch];
  const parts = new Map<string, Batch>();
  for (const outcome of batch.outcomes) {
    parts.set(outcome[0], { writer: new BatchWriter(), outcomes: new Map([outcome]) });
  }
  const bytes = batch.writer.bytes();
  walkBatch(bytes, (_kind, label, data, end) => {
    const part = parts.get(fromUtf8(bytes.subarray(label, data)));
    part?.writer.addEncoded(bytes.subarray(label - HEADER_BYTES, end));
  });
  return [...parts.values()];
}

const weightOfAll = (batches: Batch[]): number =>
  batches.reduce((sum, { writer }) => sum + weightOf(writer), 0);

export function holdBackByLabel(outbox: Outbox): void {
  outbox.holdBack = (producer) => {
    const [label = "", another] = producer.queue[0]?.outcomes.keys() ?? [];
    const batches = producer.queue.flatMap(splitByLabel);
    outbox.bytes += weightOfAll(batches) - weightOfAll(producer.queue);
    // None of them is stored, so all may be put in a new order under new numbers.
    for (const batch of batches) batch.n = batch.sentAt = undefined;
    // Of several labels any may be the one without space, so each is tried by itself first.
    const isHeld = ({ outcomes }: Batch): boolean => another === undefined && outcomes.has(label);
    if (another === undefined) producer.held.set(label, batches.filter(isHeld));
    producer.queue = batches.filter((batch) => !isHeld(batch));
  };
}
