/**
 * All that one object has in memory for its sockets, whoever is at the other end.
 *
 * The runtime copies whatever it is given, for each socket, and queues it without limit. So it is
 * given only what `RuntimeQueues` allows. The rest waits here, where a broadcast is one copy for all.
 */
import type { WireData } from "../shared/sockets.ts";
import { type Pipe, RuntimeQueues, SMALL_BYTES } from "./runtime-queues.ts";

/** Whoever is being written to. */
export interface Outlet {
  readonly pipe: Pipe;
  /** Something has begun to wait in memory for it, or nothing does any more. */
  onBacklog(backlogged: boolean): void;
  /** What `admits` refused is worth asking for again. */
  onSpace?(): void;
  /** It is too far behind, and must be disconnected. */
  onOverrun(): void;
}

export interface Sized {
  readonly length: number;
}

/** What may wait here, for all outlets together. */
const MAX_BYTES = 20 << 20;
/** What can as well wait elsewhere, in storage or with its sender, does so from here on. */
const ADMITTED_BYTES = 14 << 20;
/** An outlet that does not move is given up, so that the object can sleep. Sooner, if others wait. */
const STALL_MS = 150_000;
const PRESSED_STALL_MS = 10_000;
/** How long the runtime may be full with nothing leaving it: more than 1 MiB takes at 10 KiB/s. */
const JAM_MS = 120_000;
const MAX_RETRY_MS = 64;
/** One that only waits its turn is not stalled, and is woken this often, to tell its client so. */
const IN_LINE_MS = 5000;

interface Backlog {
  frames: WireData[];
  /** What its dialect keeps for it. */
  held: Sized[];
  bytes: number;
  /** The size that it was refused. */
  wanted: number;
  movedAt: number;
}

const isClear = ({ frames, held, wanted }: Backlog): boolean =>
  !frames.length && !held.length && !wanted;

export class Outflow {
  readonly #now: () => number;
  readonly #object: Pick<DurableObjectState, "abort">;
  readonly #runtime = new RuntimeQueues();
  readonly #backlogs = new Map<Outlet, Backlog>();
  /** In how many backlogs each thing is. */
  readonly #copies = new Map<Sized, number>();
  #bytes = 0;
  #movedAt = 0;
  /** When something that was admitted last got on. */
  #lineMovedAt = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(now: () => number, object: Pick<DurableObjectState, "abort">) {
    this.#now = now;
    this.#object = object;
  }

  write(outlet: Outlet, data: WireData): void {
    const queued = this.#backlogs.get(outlet)?.frames.length;
    if (queued || !this.#runtime.trySend(outlet.pipe, data)) this.#add(outlet, "frames", data);
  }

  /** Counts something that the outlet's dialect keeps in memory, until `release`. */
  hold(outlet: Outlet, thing: Sized): void {
    this.#add(outlet, "held", thing);
  }

  release(outlet: Outlet, thing: Sized): void {
    const backlog = this.#backlogs.get(outlet);
    const index = backlog?.held.indexOf(thing) ?? -1;
    if (!backlog || index < 0) return;
    backlog.held.splice(index, 1);
    this.#count(backlog, thing, -1);
    // One that is always given something new to hold is not stalled.
    if (isClear(backlog)) backlog.movedAt = this.#now();
  }

  /** What is held for the outlet is getting on. */
  moved(outlet: Outlet): void {
    const backlog = this.#backlogs.get(outlet);
    if (!backlog) return;
    backlog.movedAt = this.#now();
    if (!backlog.wanted) this.#lineMovedAt = backlog.movedAt;
  }

  /** Whether there is space for this much more. If not, the outlet is told when there is. */
  admits(outlet: Outlet, size: number): boolean {
    if (this.#hasSpace(outlet, size)) return true;
    const backlog = this.#backlogOf(outlet);
    backlog.wanted = Math.max(backlog.wanted, size, 1);
    return false;
  }

  /** Drops what waits for an outlet that has ended. */
  forget(outlet: Outlet): void {
    const backlog = this.#backlogs.get(outlet);
    if (!backlog) return;
    for (const thing of [...backlog.frames, ...backlog.held]) this.#count(backlog, thing, -1);
    this.#backlogs.delete(outlet);
  }

  #hasSpace(outlet: Outlet, size: number): boolean {
    if (this.#backlogs.get(outlet)?.frames.length) return false;
    if (size > SMALL_BYTES && this.#bytes + size > ADMITTED_BYTES) return false;
    return this.#runtime.allows(outlet.pipe.buffered(), size);
  }

  #add(outlet: Outlet, list: "frames" | "held", thing: Sized): void {
    const backlog = this.#backlogOf(outlet);
    (backlog[list] as Sized[]).push(thing);
    this.#count(backlog, thing, 1);
    while (this.#bytes > MAX_BYTES) {
      const [farthestBehind] = [...this.#backlogs].reduce((a, b) =>
        b[1].bytes > a[1].bytes ? b : a,
      );
      this.#overrun(farthestBehind);
    }
  }

  #backlogOf(outlet: Outlet): Backlog {
    let backlog = this.#backlogs.get(outlet);
    if (!backlog) {
      backlog = { frames: [], held: [], bytes: 0, wanted: 0, movedAt: this.#now() };
      this.#backlogs.set(outlet, backlog);
      outlet.onBacklog(true);
      this.#retryIn(1);
    }
    return backlog;
  }

  /** The runtime has no event for a socket that has drained. The timer also keeps the object awake. */
  #retryIn(ms: number): void {
    this.#timer ??= setTimeout(() => {
      const now = this.#now();
      const backlogs = [...this.#backlogs];
      const pressed = backlogs.some(
        ([, { wanted }]) => wanted && this.#bytes + wanted > ADMITTED_BYTES,
      );
      for (const [outlet, backlog] of backlogs) {
        if (this.#backlogs.get(outlet) !== backlog) continue;
        this.#drain(outlet, backlog, now);
        const inTheWay = pressed && backlog.held.some(({ length }) => length);
        const patience = inTheWay ? PRESSED_STALL_MS : STALL_MS;
        if (now - backlog.movedAt > patience) this.#overrun(outlet);
      }
      this.#timer = undefined;
      if (!this.#backlogs.size) return;
      const jammed = this.#runtime.jammedFor(now) > JAM_MS;
      // Nothing else takes back what the runtime was given. Clients reconnect, and lose no mail.
      if (jammed) this.#object.abort("Sockets that do not read hold all of the send budget");
      else this.#retryIn(this.#movedAt === now ? 1 : Math.min(ms * 2, MAX_RETRY_MS));
    }, ms);
  }

  #drain(outlet: Outlet, backlog: Backlog, now: number): void {
    const { frames } = backlog;
    const blocked = frames.findIndex((frame) => !this.#runtime.trySend(outlet.pipe, frame));
    const sent = frames.splice(0, blocked < 0 ? frames.length : blocked);
    for (const frame of sent) this.#count(backlog, frame, -1);
    const admitted = backlog.wanted > 0 && this.#hasSpace(outlet, backlog.wanted);
    if (sent.length || admitted) this.#movedAt = backlog.movedAt = now;
    const inLine =
      backlog.wanted > 0 &&
      !frames.length &&
      this.#bytes + backlog.wanted > ADMITTED_BYTES &&
      this.#lineMovedAt > backlog.movedAt + IN_LINE_MS;
    if (admitted || inLine) {
      backlog.movedAt = now;
      backlog.wanted = 0;
      outlet.onSpace?.();
    }
    if (isClear(backlog) && this.#backlogs.delete(outlet)) outlet.onBacklog(false);
  }

  #count(backlog: Backlog, thing: Sized, change: 1 | -1): void {
    const before = this.#copies.get(thing) ?? 0;
    if (before + change) this.#copies.set(thing, before + change);
    else this.#copies.delete(thing);
    if (!before || !(before + change)) this.#bytes += change * thing.length;
    backlog.bytes += change * thing.length;
  }

  #overrun(outlet: Outlet): void {
    this.forget(outlet);
    outlet.onOverrun();
  }
}
