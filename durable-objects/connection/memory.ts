/**
 * What the connections of one object have in memory. Objects share an isolate's 128 MB, so they share
 * these limits too.
 *
 * The runtime copies whatever it is given, for each socket, and cannot be made to give it back. So a socket
 * is given only a part of what is free there. The rest is held here, where a broadcast is one copy for all,
 * and where dropping whoever is farthest behind frees it.
 */
import { MIN_PART_BYTES } from "../../protocol/window.ts";
import type { Sized } from "../room/participant.ts";
import type { Platform, Transport } from "./transport.ts";

/** Whoever has something held for it. */
export interface Holder {
  /** Something has begun to be held for it, or nothing is any more. */
  onBusy(busy: boolean): void;
  /** The runtime may have space again. Says whether it has sent anything. */
  retry(): boolean;
  /** It is too far behind, and must be disconnected. */
  onOverrun(): void;
}

export const MAX_HELD_BYTES = 16 << 20;
const MAX_BUFFERED_BYTES = 12 << 20;
/** A socket may always have this much in the runtime, so it never waits for the large frames of others. */
const SMALL_BYTES = 10 * 1024;
/** What it takes to hold a thing for one more. */
const OVERHEAD = 128;
/** One that does not move is given up, so that the object can sleep. */
const STALL_MS = 150_000;
/** How long the runtime may be full of what does not leave it: more than 1 MiB takes at 10 KiB/s. */
const JAM_MS = 120_000;
const LONGEST_TICK_MS = 64;

interface Usage {
  held: number;
  buffered: number;
  /** An object can vanish without a word, so what it has not confirmed for a while counts no more. */
  at: number;
}

const STALE_MS = 5000;
/** By object, for those of this isolate that use any. They can share numbers, and nothing else. */
const isolate = new Map<string, Usage>();

interface Account {
  things: Map<Sized, number>;
  bytes: number;
  movedAt: number;
}

export class Memory {
  readonly #platform: Platform;
  readonly #name: string;
  readonly #now: () => number;
  readonly #usage: Usage = { held: 0, buffered: 0, at: 0 };
  readonly #accounts = new Map<Holder, Account>();
  /** How many times each thing is held. */
  readonly #copies = new Map<Sized, number>();
  /** The transports that may have more than a little in the runtime. Closing one frees nothing. */
  readonly #loaded = new Map<Transport, { bytes: number; movedAt: number }>();
  /** Nothing leaves the runtime while code runs, so it is measured once, and half of what is free given out. */
  #round: { free: number; left: number } | undefined;
  #tick: { timer: ReturnType<typeof setTimeout>; ms: number } | undefined;

  constructor(platform: Platform, now: () => number) {
    this.#platform = platform;
    this.#name = `${platform.id}`;
    this.#now = now;
    isolate.delete(this.#name);
  }

  /** What is held for other objects. */
  get heldElsewhere(): number {
    return this.#others().held;
  }

  /** Whether something that could as well be read again may be held instead. */
  canSpare(thing: Sized | undefined, size: number): boolean {
    if (thing && this.#copies.has(thing)) return true;
    return this.heldElsewhere + this.#usage.held + size <= MAX_HELD_BYTES / 4;
  }

  hold(holder: Holder, thing: Sized): void {
    let account = this.#accounts.get(holder);
    if (!account) {
      account = { things: new Map(), bytes: 0, movedAt: this.#now() };
      this.#accounts.set(holder, account);
      holder.onBusy(true);
    }
    this.#count(account, thing, 1);
    if (!thing.length) return;
    this.#tickIn(1);
    this.#shed();
  }

  release(holder: Holder, thing: Sized): void {
    const account = this.#accounts.get(holder);
    if (!account?.things.has(thing)) return;
    this.#count(account, thing, -1);
    if (!account.things.size && this.#accounts.delete(holder)) holder.onBusy(false);
  }

  /** What is held for it is getting on. */
  moved(holder: Holder): void {
    const account = this.#accounts.get(holder);
    if (account) account.movedAt = this.#now();
  }

  /** Lets go of all that is held for one that has ended. */
  forget(holder: Holder): void {
    const account = this.#accounts.get(holder);
    for (const [thing, count] of account?.things ?? [])
      this.#count(account as Account, thing, -count);
    this.#accounts.delete(holder);
  }

  /** How many of `size` bytes the transport may be given now. Unless they are `divisible`, all or none. */
  allowance(transport: Transport, size: number, divisible: boolean): number {
    const has = transport.buffered();
    if (has + size <= SMALL_BYTES) return size;
    const { free, left } = this.#round ?? this.#measure();
    const share = Math.max(SMALL_BYTES, Math.floor(free / 8)) - has;
    if (left <= 0) return 0;
    if (size <= share) return size;
    if (divisible) return share >= MIN_PART_BYTES ? share : 0;
    return has <= SMALL_BYTES && (size <= free / 2 || !this.#usage.buffered) ? size : 0;
  }

  send(transport: Transport, data: string | Uint8Array): void {
    transport.send(data);
    if (!this.#round || transport.buffered() <= SMALL_BYTES) return;
    const movedAt = this.#loaded.get(transport)?.movedAt ?? this.#now();
    this.#loaded.set(transport, { bytes: transport.buffered(), movedAt });
    this.#round.left -= data.length;
    this.#usage.buffered += data.length;
    this.#tickIn(LONGEST_TICK_MS);
  }

  #others(): Omit<Usage, "at"> & { count: number } {
    const others = { held: 0, buffered: 0, count: 0 };
    for (const [name, { held, buffered, at }] of isolate) {
      if (Math.abs(this.#now() - at) > STALE_MS) isolate.delete(name);
      else if (name !== this.#name) {
        others.held += held;
        others.buffered += buffered;
        others.count += held ? 1 : 0;
      }
    }
    return others;
  }

  #measure(): { free: number; left: number } {
    let buffered = 0;
    for (const [transport, load] of this.#loaded) {
      const has = transport.buffered();
      if (has < load.bytes) Object.assign(load, { bytes: has, movedAt: this.#now() });
      if (has > SMALL_BYTES) buffered += has;
      else this.#loaded.delete(transport);
    }
    this.#usage.buffered = buffered;
    const free = Math.max(0, MAX_BUFFERED_BYTES - buffered - this.#others().buffered);
    this.#round = { free, left: Math.max(free / 2, 32 * MIN_PART_BYTES) };
    queueMicrotask(() => {
      this.#round = undefined;
    });
    return this.#round;
  }

  /** If the isolate holds too much, an object that has more than its share drops whoever is most in the way. */
  #shed(): void {
    const { held, count } = this.#others();
    const limit = Math.max(MAX_HELD_BYTES - held, MAX_HELD_BYTES / (count + 1));
    while (this.#usage.held > limit) {
      const harm = ([, { bytes, movedAt }]: [Holder, Account]): number =>
        bytes * (Math.abs(this.#now() - movedAt) + 100);
      const [worst] = [...this.#accounts].reduce((a, b) => (harm(b) > harm(a) ? b : a));
      this.#overrun(worst);
    }
  }

  /** The runtime has no event for a socket that has drained. The timer also keeps the object awake. */
  #tickIn(ms: number): void {
    this.#usage.at = this.#now();
    isolate.set(this.#name, this.#usage);
    if (this.#tick && this.#tick.ms <= ms) return;
    clearTimeout(this.#tick?.timer ?? null);
    this.#tick = { timer: setTimeout(() => this.#onTick(ms), ms), ms };
  }

  #onTick(ms: number): void {
    const now = this.#now();
    const { free } = this.#measure();
    let moved = false;
    for (const [holder, { movedAt }] of [...this.#accounts]) {
      if (holder.retry()) moved = true;
      else if (now - movedAt > STALL_MS) this.#overrun(holder);
    }
    this.#shed();
    this.#tick = undefined;
    const loads = [...this.#loaded.values()];
    const stuck = loads.reduce(
      (sum, load) => sum + (now - load.movedAt > JAM_MS ? load.bytes : 0),
      0,
    );
    if (free < MAX_BUFFERED_BYTES / 4 && stuck >= Math.max(1 << 20, 0.75 * this.#usage.buffered)) {
      isolate.delete(this.#name);
      // Nothing else takes back what the runtime was given. Clients reconnect, and lose no mail.
      this.#platform.abort("Sockets that do not read hold all of the send budget");
    } else if (this.#accounts.size || loads.some(({ movedAt }) => now - movedAt <= STALL_MS)) {
      this.#tickIn(moved ? 1 : Math.min(2 * ms, LONGEST_TICK_MS));
    } else {
      isolate.delete(this.#name);
    }
  }

  #count(account: Account, thing: Sized, change: number): void {
    const add = (counts: Map<Sized, number>): number => {
      const count = (counts.get(thing) ?? 0) + change;
      if (count) counts.set(thing, count);
      else counts.delete(thing);
      return count;
    };
    add(account.things);
    const copies = add(this.#copies);
    const overhead = thing.length && change * OVERHEAD;
    this.#usage.held +=
      overhead + (!copies || copies === change ? Math.sign(change) * thing.length : 0);
    account.bytes += overhead + change * thing.length;
  }

  #overrun(holder: Holder): void {
    this.forget(holder);
    holder.onOverrun();
  }
}
