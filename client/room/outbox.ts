/** Gathers what is sent into batches, and keeps each durable one until the server has stored it. */
import { BatchWriter, NO_LABEL } from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Position } from "../../protocol/feeds.ts";
import { type ClientFrame, MESSAGE_CHARGE, type Numbered } from "../../protocol/frames.ts";
import { deferred } from "../events.ts";
import { lastOf } from "../host.ts";
import { Lane, type Outcome, type PendingBatch, type Recipient } from "./lane.ts";

/** Full batches to one member that may be on their way at once. */
const MAX_IN_FLIGHT = 8;
/** What a batch takes in memory beyond its bytes. */
const BATCH_OVERHEAD = 300;

/** A channel's label, as text and as it travels. */
export interface Label {
  text: string;
  bytes: Bytes;
}

export const PLAIN: Label = { text: "", bytes: NO_LABEL };

/** `to` is undefined for a broadcast. */
interface LiveBatch {
  to: string | undefined;
  writer: BatchWriter;
}

export class Outbox {
  /** The server's, from its welcome. */
  readonly limits = { message: 0, meta: 0, batch: 0 };
  readonly #lanes = new Map<Recipient, Lane>();
  /** The lanes that may have something to send. */
  readonly #ready = new Set<Recipient>();
  /** In order. A set, since the first is taken from very many. */
  readonly #live = new Set<LiveBatch>();
  /** The live batches that a message may still join without overtaking one for the same member. */
  readonly #openLive = new Map<string | undefined, LiveBatch>();
  #n = 0;
  #bytes = 0;
  readonly #maxBytes: number;
  readonly #serverTime: () => number;
  readonly #report: (error: SignalboxError) => void;

  constructor(maxBytes: number, report: (error: SignalboxError) => void, serverTime: () => number) {
    this.#serverTime = serverTime;
    this.#maxBytes = maxBytes;
    this.#report = report;
  }

  /** Gives the batch that the message has joined, as its last. */
  add(to: Recipient, data: unknown, label: Label): PendingBatch {
    const lane = this.#lanes.get(to) ?? new Lane();
    const list = lane.listFor(label.text);
    const last = lastOf(list);
    const unsent = last && !last.n ? last : undefined;
    let batch = unsent;
    if (batch && !this.#isFull(batch.writer)) {
      this.#write(batch.writer, data, label);
    } else {
      // In a burst each batch is as large as the one before, and is spared growing to that size.
      batch = { writer: new BatchWriter(unsent && unsent.writer.size + 4096), outcomes: new Map() };
      this.#write(batch.writer, data, label);
      unsent?.writer.trim();
      list.push(batch);
      this.#lanes.set(to, lane);
      this.#ready.add(to);
    }
    if (!batch.outcomes.has(label.text)) batch.outcomes.set(label.text, deferred());
    return batch;
  }

  send(to: string, data: unknown, label: Label): Promise<void> {
    return (this.add(to, data, label).outcomes.get(label.text) as Outcome).promise as Promise<void>;
  }

  sendLive(to: string | undefined, data: unknown, label: Label): void {
    const open = this.#openLive;
    let batch = open.get(to);
    if (!batch || this.#isFull(batch.writer)) batch = { to, writer: new BatchWriter() };
    this.#write(batch.writer, data, label);
    if (this.#live.has(batch)) return;
    if (to === undefined || open.has(undefined)) open.clear();
    open.set(to, batch);
    this.#live.add(batch);
  }

  /** The frames that may go out, for as long as they are asked for. With `all`, none waits its turn. */
  *take(all?: boolean): Iterable<ClientFrame> {
    for (const batch of this.#live) {
      this.#live.delete(batch);
      if (this.#openLive.get(batch.to) === batch) this.#openLive.delete(batch.to);
      this.#forget(batch);
      yield { type: "live", to: batch.to, batch: batch.writer.bytes() };
    }
    for (const to of all ? this.#lanes.keys() : this.#ready) {
      const lane = this.#lanes.get(to);
      while (lane && lane.sent < lane.queue.length) {
        // A batch that can still grow waits for the one before it.
        const growing = lane.sent > 0 && lane.sent === lane.queue.length - 1;
        if (!all && (growing || lane.sent >= MAX_IN_FLIGHT)) break;
        yield this.#frameOf(to, lane, lane.sent++);
      }
      this.#ready.delete(to);
    }
  }

  /** Of each lane, the first batches that are not yet stored, as far as `maxBytes` goes. */
  oldest(maxBytes: number): (ClientFrame & Numbered)[] {
    const frames: (ClientFrame & Numbered)[] = [];
    let left = maxBytes;
    for (const [to, lane] of this.#lanes) {
      for (const [index, { writer }] of lane.queue.entries()) {
        if (writer.size + BATCH_OVERHEAD > left) break;
        left -= writer.size + BATCH_OVERHEAD;
        frames.push(this.#frameOf(to, lane, index));
      }
    }
    return frames;
  }

  /** The server's answer about batch `n`: stored, or refused with `error`. */
  settle(to: Recipient, n: number, error?: SignalboxError, place?: Position): void {
    const lane = this.#lanes.get(to);
    const batch = lane?.queue[0];
    if (!lane || batch?.n !== n) return;
    this.#ready.add(to);
    if (error?.code === "mailbox_full") {
      const { warned } = lane;
      this.#bytes += lane.holdBack() * BATCH_OVERHEAD;
      lane.warned = true;
      if (!warned) this.#report(error);
      return;
    }
    // The server has ignored the batches behind a refused one, so those go out again.
    lane.sent = error ? 0 : Math.max(0, lane.sent - 1);
    lane.queue.shift();
    this.#forget(batch);
    if (lane.isEmpty) this.#lanes.delete(to);
    for (const { resolve, reject } of batch.outcomes.values())
      error ? reject(error) : resolve(place);
    // A feed reports to its own listeners.
    if (error && typeof to === "string") this.#report(error);
  }

  /** The server lacks the batch before `n`. If that was confirmed, its feed or mailbox has since gone. */
  restart(to: Recipient, n: number): void {
    const lane = this.#lanes.get(to);
    if (lane?.queue[0]?.n !== n) return;
    lane.sent = 0;
    this.#ready.add(to);
  }

  /** Tries held mail again: for one member or all, or from the start on a new connection. */
  retry(only?: string, reconnected?: boolean): void {
    for (const [to, lane] of this.#lanes) {
      if (only && only !== to) continue;
      lane.release();
      if (reconnected) lane.sent = 0;
      this.#ready.add(to);
    }
  }

  /** What is not yet stored: for one member, or for all. */
  pending(to?: Recipient, label?: string): PendingBatch[] {
    if (to) return this.#lanes.get(to)?.all(label) ?? [];
    return [...this.#lanes.values()].flatMap((lane) => lane.all());
  }

  outcomes(to?: Recipient, label?: string): Outcome[] {
    return this.pending(to, label).flatMap(({ outcomes }) => [...outcomes.values()]);
  }

  dropLive(): void {
    for (const batch of this.#live) this.#forget(batch);
    this.#live.clear();
    this.#openLive.clear();
  }

  #frameOf(to: Recipient, { queue }: Lane, index: number): ClientFrame & Numbered {
    const batch = queue[index] as PendingBatch;
    const sentAt = batch.n && batch.sentAt;
    batch.sentAt = sentAt ?? this.#serverTime();
    batch.n ??= ++this.#n;
    const numbered = { n: batch.n, prev: queue[index - 1]?.n, sentAt, batch: batch.writer.bytes() };
    return typeof to === "string"
      ? { type: "send", to, ...numbered }
      : { type: "publish", feed: to, ...numbered };
  }

  #write(writer: BatchWriter, data: unknown, label: Label): void {
    if (this.#bytes >= this.#maxBytes) {
      const message = `${this.#maxBytes} bytes are waiting to be sent (maxBufferedBytes). Await flush() first`;
      throw new SignalboxError("buffer_full", message);
    }
    const before = writer.size;
    writer.add(data, label.bytes, this.limits.message);
    this.#bytes += writer.size - before + (before ? 0 : BATCH_OVERHEAD);
  }

  #forget({ writer }: { writer: BatchWriter }): void {
    this.#bytes -= writer.size + BATCH_OVERHEAD;
  }

  #isFull({ size, count }: BatchWriter): boolean {
    return size + count * MESSAGE_CHARGE >= this.limits.batch;
  }
}
