/**
 * Keeps a copy of one outbox's batches in a store.
 *
 * The next page sends what it finds there, and the room knows a repeat by its number. So a batch must never go
 * out under a number while the store has it under another, or under none.
 */
import type { BatchWriter } from "../../protocol/batch.ts";
import { now } from "../host.ts";
import { type Batch, batchesOf, type Outbox } from "../log/outbox.ts";
import type { RoomClient } from "../room/client.ts";
import type { KeptBatch, Store } from "./store.ts";

/** What the store has been given of a batch. */
interface Copy {
  order: number;
  size: number;
  n: number | undefined;
  /** The store has said that it has it. */
  isWritten: boolean;
}

export interface KeeperPlan {
  store: Store;
  scope: string;
  identity: RoomClient["identity"];
  openedAt: number;
  outbox: Outbox;
  timeAt: RoomClient["timeAt"];
  /** A batch that had to wait may go out. */
  written(): void;
  failed(cause: unknown): void;
}

export class Keeper {
  readonly #plan: KeeperPlan;
  readonly #copies = new Map<Batch, Copy>();
  /** Those that were first written with their number, or not at all, and so need not wait. */
  readonly #unhindered = new WeakSet<Batch>();
  /** Those that were waiting when the store was cleared. */
  readonly #cleared = new WeakSet<BatchWriter>();
  /** What a write that failed has left in the store. */
  #leftovers: KeptBatch["key"][] = [];
  #order = 0;
  #isFailing = false;
  /** After a refusal, batches are taken apart and numbered anew. None goes out until the store has them so. */
  #renumbered: "no" | "unwritten" | "writing" = "no";

  constructor(plan: KeeperPlan) {
    const { outbox } = plan;
    const { holdBack, isFull } = outbox;
    this.#plan = plan;
    // A message that comes after the clearing is kept, and so begins a batch.
    outbox.isFull = (writer) => this.#cleared.has(writer) || isFull(writer);
    outbox.holdBack = (producer) => {
      holdBack(producer);
      for (const batch of batchesOf(producer)) this.#unhindered.delete(batch);
      this.#renumbered = "unwritten";
    };
  }

  /** For a batch that the store has from an earlier page. */
  adopt(batch: Batch, { key: [, , order], n, bytes }: KeptBatch): void {
    this.#copies.set(batch, { order, size: bytes.length, n, isWritten: true });
    this.#order = Math.max(this.#order, order);
  }

  mayGo(batch: Batch): boolean {
    const copy = this.#copies.get(batch);
    if (!copy && this.#renumbered === "no") this.#unhindered.add(batch);
    if (this.#unhindered.has(batch)) return true;
    if (this.#cleared.has(batch.writer)) return !copy;
    batch.n ??= ++this.#plan.outbox.lastNumber;
    return !!copy?.isWritten && copy.n === batch.n;
  }

  /** The store has been cleared. What is in memory is still sent, but is not kept. */
  forget(): void {
    for (const { writer } of [...this.#plan.outbox.producers.values()].flatMap(batchesOf))
      this.#cleared.add(writer);
    // Word from another page comes late, so the next save deletes what was written meanwhile.
    this.#plan.written();
  }

  /** Leaves in the store what is there, whatever becomes of the outbox. */
  abandon(): void {
    this.#copies.clear();
  }

  /** Writes what has changed. It never rejects. */
  async save(): Promise<void> {
    const { store, scope, identity, openedAt, outbox, timeAt, written, failed } = this.#plan;
    const keyOf = ({ order }: Copy): KeptBatch["key"] => [scope, identity.client, order];
    const gone = new Map(this.#copies);
    const [puts, copies, deletes]: [KeptBatch[], Copy[], KeptBatch["key"][]] = [[], [], []];
    for (const producer of outbox.producers.values()) {
      let previous = 0;
      for (const batch of batchesOf(producer)) {
        if (this.#cleared.has(batch.writer)) continue;
        const { writer, n, sentAt = now() } = batch;
        const old = this.#copies.get(batch);
        const keepsPlace = old && old.order > previous;
        previous = keepsPlace ? old.order : ++this.#order;
        if (keepsPlace) gone.delete(batch);
        if (keepsPlace && old.size === writer.size && old.n === n) continue;
        const copy = { order: previous, size: writer.size, n, isWritten: false };
        this.#copies.set(batch, copy);
        copies.push(copy);
        // A copy, since a view would be stored with all of its buffer.
        const bytes = writer.bytes().slice();
        puts.push({
          key: keyOf(copy),
          identity,
          openedAt,
          to: producer.to,
          bytes,
          n,
          sentAt: n && timeAt(sentAt),
        });
      }
    }
    for (const [batch, copy] of gone) {
      deletes.push(keyOf(copy));
      if (this.#copies.get(batch) === copy) this.#copies.delete(batch);
    }
    const renumbers = this.#renumbered === "unwritten";
    if (!puts.length && !deletes.length && !renumbers) return;
    if (renumbers) this.#renumbered = "writing";
    deletes.push(...this.#leftovers.splice(0));
    try {
      await store.write(puts, deletes);
      if (puts.length) this.#isFailing = false;
    } catch (cause) {
      if (!this.#isFailing) failed(cause);
      this.#isFailing = true;
      // These go out from memory, so an earlier copy of them must not be sent too. Deleting needs no space.
      const stale = [...deletes, ...puts.map(({ key }) => key)];
      await store.write([], stale).catch(() => {
        this.#leftovers = [...this.#leftovers, ...deletes];
      });
    }
    for (const copy of copies) copy.isWritten = true;
    if (renumbers && this.#renumbered === "writing") this.#renumbered = "no";
    written();
  }
}
