/** Gathers what is sent into batches, and keeps each durable one until the server has stored it. */
import { BatchWriter } from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { type ClientFrame, MESSAGE_CHARGE, type Welcome } from "../../protocol/frames.ts";
import { type Deferred, deferred } from "../events.ts";

/** Full batches to one member that may be on their way at once. */
const MAX_IN_FLIGHT = 8;

interface Batch extends Deferred {
  writer: BatchWriter;
  /** Given when it first goes out. From then on it never changes, so that a repeat is exact. */
  n?: number;
}

/** The mail for one member. Each has its own lane, so that a full mailbox holds up no other. */
interface Lane {
  batches: Batch[];
  /** How many of them have gone out on this connection. */
  sent: number;
  blocked?: boolean;
  /** `mailbox_full` has been reported, and is not again until the lane has drained. */
  warned?: boolean;
}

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

  /** The messages of one batch share one promise. */
  send(to: string, data: unknown, label: Bytes): Promise<void> {
    const lane = this.#lanes.get(to) ?? { batches: [], sent: 0 };
    const last = lane.batches.at(-1);
    const open = last && !last.n && !this.#isFull(last.writer);
    // In a burst each batch is as large as the one before, and is spared growing to that size.
    const batch = open
      ? last
      : { ...deferred(), writer: new BatchWriter(last && !last.n ? last.writer.size + 4096 : 0) };
    batch.writer.add(data, label, this.limits.message);
    if (!open) {
      lane.batches.push(batch);
      this.#lanes.set(to, lane);
      this.#ready.add(to);
    }
    return batch.promise;
  }

  sendLive(to: string | undefined, data: unknown, label: Bytes): void {
    const last = this.#live.at(-1);
    const open = last && last.to === to && !this.#isFull(last.writer);
    const batch = open ? last : { to, writer: new BatchWriter() };
    batch.writer.add(data, label, this.limits.message);
    if (!open) this.#live.push(batch);
  }

  /** The frames that may go out now. A batch that can still grow waits for the one before it. */
  take(all?: boolean): ClientFrame[] {
    const frames: ClientFrame[] = this.#live
      .splice(0)
      .map(({ to, writer }) => ({ type: "live", to, batch: writer.bytes() }));
    for (const to of all ? this.#lanes.keys() : this.#ready) {
      const lane = this.#lanes.get(to);
      for (; lane && !lane.blocked; lane.sent++) {
        const batch = lane.batches[lane.sent];
        const waits = lane.sent >= MAX_IN_FLIGHT || (lane.sent && batch === lane.batches.at(-1));
        if (!batch || (waits && !all)) break;
        batch.n ??= ++this.#n;
        const prev = lane.batches[lane.sent - 1]?.n;
        frames.push({ type: "send", to, n: batch.n, prev, batch: batch.writer.bytes() });
      }
    }
    this.#ready.clear();
    return frames;
  }

  /** The server's answer about batch `n`: stored, or refused with `error`. */
  settle(to: string, n: number, error?: SignalboxError): void {
    const lane = this.#lanes.get(to);
    const batch = lane?.batches[0];
    if (!lane || batch?.n !== n) return;
    // The server has ignored the batches behind a refused one, so those go out again.
    lane.sent = error ? 0 : Math.max(0, lane.sent - 1);
    this.#ready.add(to);
    if (error?.code === "mailbox_full") {
      const { warned } = lane;
      lane.blocked = lane.warned = true;
      if (!warned) this.#report(error);
      return;
    }
    lane.batches.shift();
    if (!lane.batches.length) this.#lanes.delete(to);
    if (error) {
      batch.reject(error);
      this.#report(error);
    } else {
      batch.resolve();
    }
  }

  /** Tries held mail again: for one member or all, or from the start on a new connection. */
  retry(only?: string, reconnected?: boolean): void {
    for (const [to, lane] of this.#lanes) {
      if (only && only !== to) continue;
      lane.blocked = false;
      if (reconnected) lane.sent = 0;
      this.#ready.add(to);
    }
  }

  /** What is not yet stored: for one member, or for all. */
  pending(to?: string): Batch[] {
    return to
      ? (this.#lanes.get(to)?.batches ?? [])
      : [...this.#lanes.values()].flatMap((lane) => lane.batches);
  }

  dropLive(): void {
    this.#live = [];
  }

  #isFull({ size, count }: BatchWriter): boolean {
    return size + count * MESSAGE_CHARGE >= this.limits.batch;
  }
}
