/**
 * All that one object has queued for its sockets, whoever is at the other end.
 *
 * The runtime copies whatever it is given, for each socket, and queues it without limit. So it is
 * given only what a budget allows. The rest waits here, where a broadcast is one copy for all.
 */
import type { WireData } from "../shared/sockets.ts";

export interface Pipe {
  send(data: WireData): void;
  /** The bytes that were sent and have not yet left. */
  buffered(): number;
}

/** Whoever is being written to. */
export interface Outlet {
  readonly pipe: Pipe;
  /** It has begun to wait for the budget, or has been given all that waited. */
  onBacklog(backlogged: boolean): void;
  /** It is too far behind, and must be disconnected. */
  onOverrun(): void;
}

const MiB = 1 << 20;
/** A pipe may always hold this much, so that small frames never wait for the large ones of others. */
const SMALL_BYTES = 8 * 1024;
/** A pipe may hold a part of what is left of this. */
const BUDGET_BYTES = 12 * MiB;
const PARTS = 6;
/** Up to this, a pipe that is empty takes one frame more. So the stalled do not stop the healthy. */
const CEILING_BYTES = 20 * MiB;
/** What may wait here, for all outlets together. */
const BACKLOG_BYTES = 16 * MiB;
/** An outlet that takes nothing for this long is given up, so that the object can sleep again. */
const STALL_MS = 150_000;
/** For how long the sockets that do not read may hold the whole ceiling. */
const JAM_MS = 20_000;
const MAX_RETRY_MS = 64;

interface Backlog {
  frames: WireData[];
  bytes: number;
  /** The size of a frame that its outlet has not made yet, because it waits in storage. */
  wanted: number;
  movedAt: number;
}

export class Outflow {
  readonly #now: () => number;
  readonly #object: Pick<DurableObjectState, "abort">;
  /** The pipes that may hold more than a little, closed ones included: closing frees nothing. */
  readonly #loaded = new Set<Pipe>();
  /** What those hold, or more. It is measured afresh only when it stands in the way. */
  #total = 0;
  #measured = false;
  readonly #backlogs = new Map<Outlet, Backlog>();
  /** In how many backlogs each frame is. */
  readonly #copies = new Map<WireData, number>();
  #backlogBytes = 0;
  #movedAt = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(now: () => number, object: Pick<DurableObjectState, "abort">) {
    this.#now = now;
    this.#object = object;
  }

  write(outlet: Outlet, data: WireData): void {
    if (!this.#backlogs.has(outlet) && this.#trySend(outlet.pipe, data)) return;
    const backlog = this.#backlogOf(outlet);
    backlog.frames.push(data);
    backlog.bytes += data.length;
    this.#count(data, 1);
    while (this.#backlogBytes > BACKLOG_BYTES) this.#overrun(this.#farthestBehind());
  }

  /** Whether a frame of this size would go out at once. If not, the outlet is told when one would. */
  accepts(outlet: Outlet, size: number): boolean {
    if (!this.#backlogs.has(outlet) && this.#allows(outlet.pipe.buffered(), size)) return true;
    const backlog = this.#backlogOf(outlet);
    backlog.wanted = Math.max(backlog.wanted, size);
    return false;
  }

  /** Drops what waits for an outlet that has ended. */
  forget(outlet: Outlet): void {
    for (const frame of this.#backlogs.get(outlet)?.frames ?? []) this.#count(frame, -1);
    this.#backlogs.delete(outlet);
  }

  #allows(held: number, size: number): boolean {
    if (held + size <= SMALL_BYTES) return true;
    const fits = (): boolean =>
      held <= SMALL_BYTES ? this.#total < CEILING_BYTES : held * PARTS < BUDGET_BYTES - this.#total;
    if (fits()) return true;
    this.#measure();
    return fits();
  }

  #trySend(pipe: Pipe, data: WireData): boolean {
    const held = pipe.buffered();
    if (!this.#allows(held, data.length)) return false;
    pipe.send(data);
    if (held + data.length > SMALL_BYTES) {
      this.#loaded.add(pipe);
      this.#total += data.length;
    }
    return true;
  }

  /** Nothing leaves while code runs, so once is enough until it has finished. */
  #measure(): void {
    if (this.#measured) return;
    this.#measured = true;
    queueMicrotask(() => {
      this.#measured = false;
    });
    this.#total = 0;
    for (const pipe of this.#loaded) {
      const held = pipe.buffered();
      if (held > SMALL_BYTES) this.#total += held;
      else this.#loaded.delete(pipe);
    }
  }

  #backlogOf(outlet: Outlet): Backlog {
    let backlog = this.#backlogs.get(outlet);
    if (!backlog) {
      backlog = { frames: [], bytes: 0, wanted: 0, movedAt: this.#now() };
      if (!this.#backlogs.size) this.#movedAt = backlog.movedAt;
      this.#backlogs.set(outlet, backlog);
      outlet.onBacklog(true);
      this.#retryIn(1);
    }
    return backlog;
  }

  /** The runtime has no event for a socket that has drained. */
  #retryIn(ms: number): void {
    this.#timer ??= setTimeout(() => {
      const now = this.#now();
      for (const [outlet, backlog] of [...this.#backlogs]) {
        if (this.#backlogs.get(outlet) === backlog) this.#drain(outlet, backlog, now);
      }
      this.#timer = undefined;
      if (!this.#backlogs.size) return;
      const jammed = this.#total >= CEILING_BYTES && now - this.#movedAt > JAM_MS;
      // Nothing else takes back what the runtime was given. Clients reconnect, and lose no mail.
      if (jammed) this.#object.abort("Sockets that do not read hold all of the send budget");
      else this.#retryIn(this.#movedAt === now ? 1 : Math.min(ms * 2, MAX_RETRY_MS));
    }, ms);
  }

  #drain(outlet: Outlet, backlog: Backlog, now: number): void {
    const { pipe } = outlet;
    let sent = 0;
    for (const frame of backlog.frames) {
      if (!this.#trySend(pipe, frame)) break;
      backlog.bytes -= frame.length;
      this.#count(frame, -1);
      sent++;
    }
    backlog.frames.splice(0, sent);
    const clear = !backlog.frames.length && this.#allows(pipe.buffered(), backlog.wanted);
    if (sent || clear) this.#movedAt = backlog.movedAt = now;
    if (clear) {
      this.#backlogs.delete(outlet);
      outlet.onBacklog(false);
    } else if (now - backlog.movedAt > STALL_MS) {
      this.#overrun(outlet);
    }
  }

  #count(frame: WireData, change: 1 | -1): void {
    const before = this.#copies.get(frame) ?? 0;
    if (before + change) this.#copies.set(frame, before + change);
    else this.#copies.delete(frame);
    if (!before || !(before + change)) this.#backlogBytes += change * frame.length;
  }

  #farthestBehind(): Outlet {
    const [[outlet]] = [...this.#backlogs].sort(([, a], [, b]) => b.bytes - a.bytes) as [
      [Outlet, Backlog],
    ];
    return outlet;
  }

  #overrun(outlet: Outlet): void {
    this.forget(outlet);
    outlet.onOverrun();
  }
}
