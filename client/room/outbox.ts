/** Gathers what is sent into batches, and keeps each durable one until the server has stored it. */
import { BatchWriter, NO_LABEL } from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { type ClientFrame, MESSAGE_CHARGE, type Welcome } from "../../protocol/frames.ts";
import { type Deferred, deferred } from "../events.ts";
import { Lane, type PendingBatch } from "./lane.ts";

/** Full batches to one member that may be on their way at once. */
const MAX_IN_FLIGHT = 8;

/** A channel's label, as text and as it travels. */
export interface Label {
  text: string;
  bytes: Bytes;
}

export const PLAIN: Label = { text: "", bytes: NO_LABEL };

export class Outbox {
  /** The server's, from its welcome. */
  readonly limits: Welcome["limits"] = { message: 0, meta: 0, batch: 0 };
  readonly #lanes = new Map<string, Lane>();
  /** The lanes that may have something to send. */
  readonly #ready = new Set<string>();
  #live: { to: string | undefined; writer: BatchWriter }[] = [];
  #n = 0;
  readonly #report: (error: SignalboxError) => void;

  constructor(report: (error: SignalboxError) => void) {
    this.#report = report;
  }

  send(to: string, data: unknown, label: Label): Promise<void> {
    const lane = this.#lanes.get(to) ?? new Lane();
    const list = lane.listFor(label.text);
    const last = list[list.length - 1];
    const unsent = last && !last.n ? last : undefined;
    const open = unsent && !this.#isFull(unsent.writer);
    // In a burst each batch is as large as the one before, and is spared growing to that size.
    const batch: PendingBatch = open
      ? unsent
      : { writer: new BatchWriter(unsent && unsent.writer.size + 4096), outcomes: new Map() };
    batch.writer.add(data, label.bytes, this.limits.message);
    if (!open) {
      list.push(batch);
      this.#lanes.set(to, lane);
      this.#ready.add(to);
    }
    const outcome = batch.outcomes.get(label.text) ?? deferred();
    batch.outcomes.set(label.text, outcome);
    return outcome.promise;
  }

  sendLive(to: string | undefined, data: unknown, label: Label): void {
    const last = this.#live.at(-1);
    const open = last && last.to === to && !this.#isFull(last.writer);
    const batch = open ? last : { to, writer: new BatchWriter() };
    batch.writer.add(data, label.bytes, this.limits.message);
    if (!open) this.#live.push(batch);
  }

  /** The frames that may go out now. A batch that can still grow waits for the one before it. */
  take(all?: boolean): ClientFrame[] {
    const frames: ClientFrame[] = this.#live
      .splice(0)
      .map(({ to, writer }) => ({ type: "live", to, batch: writer.bytes() }));
    for (const to of all ? this.#lanes.keys() : this.#ready) {
      const lane = this.#lanes.get(to);
      for (; lane; lane.sent++) {
        const batch = lane.queue[lane.sent];
        const waits = lane.sent >= MAX_IN_FLIGHT || (lane.sent && batch === lane.queue.at(-1));
        if (!batch || (waits && !all)) break;
        batch.n ??= ++this.#n;
        const prev = lane.queue[lane.sent - 1]?.n;
        frames.push({ type: "send", to, n: batch.n, prev, batch: batch.writer.bytes() });
      }
    }
    this.#ready.clear();
    return frames;
  }

  /** The server's answer about batch `n`: stored, or refused with `error`. */
  settle(to: string, n: number, error?: SignalboxError): void {
    const lane = this.#lanes.get(to);
    const batch = lane?.queue[0];
    if (!lane || batch?.n !== n) return;
    this.#ready.add(to);
    if (error?.code === "mailbox_full") {
      const { warned } = lane;
      lane.holdBack();
      lane.warned = true;
      if (!warned) this.#report(error);
      return;
    }
    // The server has ignored the batches behind a refused one, so those go out again.
    lane.sent = error ? 0 : Math.max(0, lane.sent - 1);
    lane.queue.shift();
    if (lane.isEmpty) this.#lanes.delete(to);
    for (const { resolve, reject } of batch.outcomes.values()) error ? reject(error) : resolve();
    if (error) this.#report(error);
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
  pending(to?: string): PendingBatch[] {
    return to
      ? (this.#lanes.get(to)?.all() ?? [])
      : [...this.#lanes.values()].flatMap((lane) => lane.all());
  }

  outcomes(to?: string): Deferred[] {
    return this.pending(to).flatMap(({ outcomes }) => [...outcomes.values()]);
  }

  dropLive(): void {
    this.#live = [];
  }

  #isFull({ size, count }: BatchWriter): boolean {
    return size + count * MESSAGE_CHARGE >= this.limits.batch;
  }
}
