/** Who is connected now. Nothing here is stored: it is all derived from the sessions. */
import { SignalboxError } from "../../protocol/errors.ts";
import { GRACE_MS, LEASE_MS, type PeerEntry, type RoomEvent } from "../../protocol/frames.ts";
import { Fanout } from "./fanout.ts";
import type { Seated } from "./seat.ts";

/** Keeps a prompt from arriving just before the lease that it is about has ended. */
const MARGIN_MS = 100;
/** The others prompt this much later, and so only if the one who prompted last has failed to. */
const UNDERSTUDY_MS = 1000;

/** Asking the runtime when a socket was last heard is slow, and each of a crowd would ask it of all. */
const SNAPSHOT_AGE_MS = 1000;

const leaseEnd = (session: Seated): number => session.seenAt() + (session.seat.lease ?? Infinity);

export const entryOf = (session: Seated, lastSeen = session.seenAt()): PeerEntry => ({
  id: session.seat.id,
  user: session.seat.user,
  meta: session.seat.meta,
  lastSeen,
});

export class Presence {
  readonly sessions = new Map<string, Seated>();
  readonly #fanout = new Fanout();
  /** No lease can end before this time. */
  #nextSweep = 0;
  #seen = { asOf: 0, times: new WeakMap<Seated, number>() };

  snapshot(except: Seated, now: number): PeerEntry[] {
    if (now - this.#seen.asOf >= SNAPSHOT_AGE_MS) this.#seen = { asOf: now, times: new WeakMap() };
    const { times } = this.#seen;
    return [...this.sessions.values()]
      .filter((other) => other !== except)
      .map((other) => {
        if (!times.has(other)) times.set(other, other.seenAt());
        return entryOf(other, times.get(other));
      });
  }

  tellOthers(sender: Seated, event: RoomEvent): void {
    this.#fanout.run(() => {
      for (const other of this.sessions.values()) if (other !== sender) other.tell(event);
    });
  }

  /** How long the others should wait for a member whose connection broke. */
  grace(session: Seated, now: number): number {
    return Math.max(0, Math.min(GRACE_MS, leaseEnd(session) - now));
  }

  /** Ends the sessions that have gone silent. Says whether it was time to look. */
  sweep(now: number): boolean {
    if (now < this.#nextSweep) return false;
    this.#nextSweep = now + LEASE_MS;
    for (const session of this.sessions.values()) {
      if (!session.isOpen()) continue;
      const end = leaseEnd(session);
      if (end > now) this.#nextSweep = Math.min(this.#nextSweep, end);
      else session.end(new SignalboxError("session_lost", "No heartbeat came in time. Reconnect"));
    }
    return true;
  }

  /**
   * An alarm would write a row each time, so clients prompt the sweep instead. Everyone is told
   * when the next is due, in such a way that a room of any size needs one prompt.
   */
  prompt(by: Seated, now: number): void {
    if (this.sweep(now)) this.tellOthers(by, { type: "due", ms: this.due(now) });
    by.tell({ type: "due", ms: this.due(now) - UNDERSTUDY_MS });
  }

  due(now: number): number {
    return this.#nextSweep - now + MARGIN_MS + UNDERSTUDY_MS;
  }
}
