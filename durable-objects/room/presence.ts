/** Who is connected now. Nothing here is stored: it is all derived from the sessions. */
import { SignalboxError } from "../../protocol/errors.ts";
import { GRACE_MS, LEASE_MS, type PeerEntry, type RoomEvent } from "../../protocol/frames.ts";
import type { Meter } from "../log/meter.ts";
import type { Member } from "./participant.ts";
import { PresenceBatcher } from "./presence-batcher.ts";

/** Keeps a prompt from arriving just before the lease that it is about has ended. */
const MARGIN_MS = 100;
/** The others prompt this much later, and so only if the one who prompted last has failed to. */
const UNDERSTUDY_MS = 1000;

/** Asking the runtime when a socket was last heard is slow, and each of a crowd would ask it of all. */
const SNAPSHOT_AGE_MS = 1000;

export const entryOf = ({ member }: Member, lastSeen: number): PeerEntry => ({
  id: member.id,
  user: member.user,
  meta: member.meta,
  lastSeen,
});

export class Presence {
  readonly online = new Map<string, Member>();
  readonly changes: PresenceBatcher;
  readonly #now: () => number;
  readonly #meter: Meter;
  readonly #timeScale: number;
  /** No lease can end before this time. */
  #nextSweep = 0;
  #seen = { asOf: 0, times: new Map<Member, number>() };

  constructor(now: () => number, meter: Meter, timeScale: number) {
    this.changes = new PresenceBatcher(this.online, now, meter);
    this.#now = now;
    this.#meter = meter;
    this.#timeScale = timeScale;
  }

  snapshot(except: Member): PeerEntry[] {
    const now = this.#now();
    if (Math.abs(now - this.#seen.asOf) >= SNAPSHOT_AGE_MS)
      this.#seen = { asOf: now, times: new Map() };
    const { times } = this.#seen;
    const entries: PeerEntry[] = [];
    for (const other of this.online.values()) {
      if (other === except) continue;
      if (!times.has(other)) times.set(other, other.seenAt());
      entries.push(entryOf(other, times.get(other) as number));
    }
    this.#meter.items(entries.length);
    return entries;
  }

  tellOthers(sender: Member | undefined, event: RoomEvent): void {
    const events = [event];
    for (const other of this.online.values()) if (other !== sender) other.tell(events);
  }

  /** How long the others should wait for a member whose connection broke. */
  grace(session: Member): number {
    return Math.max(0, Math.min(GRACE_MS * this.#timeScale, this.#leaseEnd(session) - this.#now()));
  }

  /** Its session, unless that has been silent for longer than its lease. */
  find(id: string): Member | undefined {
    const session = this.online.get(id);
    return session && this.#leaseEnd(session) > this.#now() ? session : undefined;
  }

  /** A page asks for a longer lease as soon as it is hidden. */
  isVisible({ member }: Member): boolean {
    return (member.lease ?? Infinity) <= LEASE_MS && !!this.find(member.id);
  }

  users(): string[] {
    this.#meter.items(this.online.size);
    const ids = [...this.online.keys()];
    return [...new Set(ids.flatMap((id) => this.find(id)?.member.user ?? []))];
  }

  get isSweepDue(): boolean {
    return this.#now() >= this.#nextSweep;
  }

  /** Ends the sessions that have gone silent. Says whether it was time to look. */
  sweep(): boolean {
    if (!this.isSweepDue) return false;
    const now = this.#now();
    this.#nextSweep = now + LEASE_MS * this.#timeScale;
    for (const session of this.online.values()) {
      if (!session.isOpen()) continue;
      const end = this.#leaseEnd(session);
      if (end > now) this.#nextSweep = Math.min(this.#nextSweep, end);
      else session.end(new SignalboxError("session_lost", "No heartbeat came in time. Reconnect"));
    }
    return true;
  }

  /**
   * An alarm would write a row each time, so clients prompt the sweep instead. Everyone is told
   * when the next is due, in such a way that a room of any size needs one prompt.
   */
  prompt(by: Member): void {
    if (this.sweep()) this.tellOthers(by, { type: "due", ms: this.due() });
    by.tell([{ type: "due", ms: this.due() - UNDERSTUDY_MS }]);
  }

  due(): number {
    return this.#nextSweep - this.#now() + MARGIN_MS + UNDERSTUDY_MS;
  }

  #leaseEnd(session: Member): number {
    return session.seenAt() + (session.member.lease ?? Infinity) * this.#timeScale;
  }
}
