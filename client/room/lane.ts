/** What is sent to one member or feed, until it is stored. Each has a lane, so a full mailbox holds up no other. */
import { BatchWriter, HEADER_BYTES, walkBatch } from "../../protocol/batch.ts";
import { fromUtf8 } from "../../protocol/bytes.ts";
import type { FeedName, Position } from "../../protocol/feeds.ts";
import type { Deferred } from "../events.ts";

/** A member's id, or the one object that stands for a feed. */
export type Recipient = string | FeedName;
/** A feed says where it has put a batch. */
export type Outcome = Deferred<Position | undefined>;

export interface PendingBatch {
  writer: BatchWriter;
  /** Its messages share one promise for each label, since labels may come to be stored apart. */
  outcomes: Map<string, Outcome>;
  /** Given when it goes out. Unless it is refused it then never changes, so that a repeat is exact. */
  n?: number | undefined;
  /** When that was, by the server's clock. */
  sentAt?: number;
}

function splitByLabel(batch: PendingBatch): PendingBatch[] {
  if (batch.outcomes.size === 1) return [batch];
  const parts = new Map<string, PendingBatch>();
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

export class Lane {
  /** What may go out, in order. */
  queue: PendingBatch[] = [];
  /** How many of those have gone out on this connection. */
  sent = 0;
  /** `mailbox_full` has been reported, and is not again until the lane has drained. */
  warned = false;
  /** The labels that the mailbox has no space for. Other labels go on past them. */
  readonly #held = new Map<string, PendingBatch[]>();

  /** The list at whose end a message with this label belongs. */
  listFor(label: string): PendingBatch[] {
    return this.#held.get(label) ?? this.queue;
  }

  get isEmpty(): boolean {
    return !this.queue.length && !this.#held.size;
  }

  /** With a label, less what is held back for other labels, which may wait for ever. */
  all(label?: string): PendingBatch[] {
    const held = label === undefined ? [...this.#held.values()].flat() : this.#held.get(label);
    return [...this.queue, ...(held ?? [])];
  }

  /**
   * The first batch was refused, and the server has ignored those behind it. So none is stored, and
   * all may be put in a new order under new numbers. Gives how many more batches there are for it.
   */
  holdBack(): number {
    const [label = "", another] = this.queue[0]?.outcomes.keys() ?? [];
    const before = this.queue.length;
    this.queue = this.queue.flatMap(splitByLabel);
    const added = this.queue.length - before;
    for (const batch of this.queue) batch.n = undefined;
    // Of several labels any may be the one without space, so each is tried by itself first.
    if (another === undefined) {
      this.#held.set(
        label,
        this.queue.filter(({ outcomes }) => outcomes.has(label)),
      );
      this.queue = this.queue.filter(({ outcomes }) => !outcomes.has(label));
    }
    this.sent = 0;
    return added;
  }

  /** There may be space again. */
  release(): void {
    this.queue = this.all();
    this.#held.clear();
  }
}
