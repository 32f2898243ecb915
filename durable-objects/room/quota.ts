/**
 * How much unacknowledged mail each sender, each mailbox and the room hold.
 *
 * A send stores its lane's total in a row that it writes anyway, and an acknowledgement stores no
 * total at all. So what a waking room finds is an upper bound, got without reading the backlog.
 * The true amounts are counted only when that bound would refuse a batch.
 */
import type { Limits } from "../settings.ts";
import type { Log } from "./log.ts";
import type { Store } from "./store.ts";

/** A sender may hold this many times what it leaves free, so it always leaves some for others. */
const SHARE = 15;

interface Holding {
  box: number;
  sender: string;
  held: number;
}

class Totals {
  room = 0;
  readonly boxes = new Map<number, number>();
  readonly senders = new Map<string, number>();
  readonly lanes = new Map<string, number>();

  constructor(holdings: Holding[]) {
    for (const { box, sender, held } of holdings) this.add(box, sender, held);
  }

  add(box: number, sender: string, amount: number): void {
    this.room += amount;
    addTo(this.boxes, box, amount);
    addTo(this.senders, sender, amount);
    addTo(this.lanes, laneKey(box, sender), amount);
  }
}

const laneKey = (box: number, sender: string): string => `${box} ${sender}`;

function addTo<Key>(totals: Map<Key, number>, key: Key, amount: number): void {
  const total = (totals.get(key) ?? 0) + amount;
  if (total > 0) totals.set(key, total);
  else totals.delete(key);
}

/** Whatever is empty takes one batch of any size, so that no setting can block a sender for ever. */
function admits(limit: number, charge: number, total = 0, own = 0): boolean {
  return total === 0 || own + charge <= SHARE * (limit - total - charge);
}

export type QuotaLimit = "MAX_MAILBOX_BYTES" | "MAX_ROOM_BYTES";

export class Quota {
  readonly #store: Store;
  readonly #log: Log;
  readonly #limits: Limits;
  #totals: Totals | undefined;
  #exact = false;

  constructor(store: Store, log: Log, limits: Limits) {
    this.#store = store;
    this.#log = log;
    this.#limits = limits;
  }

  /** The limit that leaves no space for this batch, if one does. */
  exceeded(box: number, sender: string, charge: number): QuotaLimit | undefined {
    const limit = this.#check(box, sender, charge);
    if (!limit || this.#exact) return limit;
    this.#totals = new Totals(this.#log.charges());
    this.#exact = true;
    return this.#check(box, sender, charge);
  }

  held(box: number, sender: string): number {
    return this.#load().lanes.get(laneKey(box, sender)) ?? 0;
  }

  add(box: number, sender: string, charge: number): void {
    this.#load().add(box, sender, charge);
  }

  release(box: number, sender: string, charge: number): void {
    this.#totals?.add(box, sender, -charge);
  }

  #check(box: number, sender: string, charge: number): QuotaLimit | undefined {
    const { room, boxes, senders } = this.#load();
    if (!admits(this.#limits.MAX_MAILBOX_BYTES, charge, boxes.get(box), this.held(box, sender))) {
      return "MAX_MAILBOX_BYTES";
    }
    return admits(this.#limits.MAX_ROOM_BYTES, charge, room, senders.get(sender))
      ? undefined
      : "MAX_ROOM_BYTES";
  }

  #load(): Totals {
    this.#totals ??= new Totals(this.#store.read<Holding>("SELECT box, sender, held FROM lanes"));
    return this.#totals;
  }
}
