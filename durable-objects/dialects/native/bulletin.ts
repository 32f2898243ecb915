/**
 * Changes of presence, on their way to the native sessions of one room. Each goes to every member, so
 * a crowd that arrives would cost its square in messages. A change is told at once while the room is
 * calm. After that they are gathered, and each member gets them as one packet.
 */
import type { Bytes } from "../../../protocol/bytes.ts";
import type { RoomEvent } from "../../../protocol/frames.ts";
import { encodeValue } from "../../../protocol/value.ts";
import type { SessionOfMember } from "../dialect.ts";

export type Change = Extract<RoomEvent, { type: "here" | "left" }>;
type Listener = SessionOfMember<unknown>;

/** Each message that is written earns this much quiet, so that a small room never waits. */
const QUIET_MS_EACH = 0.5;
const SHORTEST_WAIT_MS = 50;
const LONGEST_WAIT_MS = 500;
/** A packet that is small waits for no budget, and goes in no parts. */
const PACKET_BYTES = 6 * 1024;

interface Gathered {
  changes: Change[];
  bytes: number;
}

/** Holding it marks the session, so that a deploy which would lose its changes ends it instead. */
const WAITING = { length: 0 };

export class Bulletin<Session extends Listener> {
  readonly #write: (session: Session, changes: Change[], packet: Bytes) => void;
  readonly #gathered = new Map<Session, Gathered>();
  /** The change that is being handed to one session after the other. */
  #latest: Change | undefined;
  #quietUntil = 0;
  /** Changes are gathered for as long as it runs. */
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** Most sessions wait for the same changes, which are then encoded once. */
  #encoded: { changes: Change[]; packet: Bytes } | undefined;

  constructor(write: (session: Session, changes: Change[], packet: Bytes) => void) {
    this.#write = write;
  }

  /** `packet` holds this change alone. */
  post(session: Session, change: Change, packet: Bytes): void {
    if (change !== this.#latest) {
      this.#latest = change;
      const ms = this.waitMs(session.room.now());
      if (ms) this.#timer ??= setTimeout(() => this.#flushAll(), ms);
    }
    if (!this.#timer) {
      this.#send(session, [change], packet);
      return;
    }
    let gathered = this.#gathered.get(session);
    if (!gathered) {
      gathered = { changes: [], bytes: 0 };
      this.#gathered.set(session, gathered);
      session.memory.hold(WAITING);
    }
    gathered.changes.push(change);
    gathered.bytes += packet.length;
    if (gathered.bytes >= PACKET_BYTES) this.flush(session);
  }

  /** Called before the session is told anything else, which may be from a member that it must know. */
  flush(session: Session): void {
    const { changes } = this.#gathered.get(session) ?? {};
    if (!changes) return;
    this.#gathered.delete(session);
    session.memory.release(WAITING);
    if (session.isOpen()) this.#send(session, changes, this.#encode(changes));
  }

  /** The clock may have stepped back since the last message. */
  waitMs(now: number): number {
    const ms = this.#quietUntil - now;
    return ms < SHORTEST_WAIT_MS ? 0 : Math.min(ms, LONGEST_WAIT_MS);
  }

  #flushAll(): void {
    // A session may end as it is written to. That is a change too, and joins those that still wait.
    for (const session of this.#gathered.keys()) {
      try {
        this.flush(session);
      } catch (error) {
        session.end(error);
      }
    }
    this.#timer = this.#encoded = undefined;
  }

  #send(session: Session, changes: Change[], packet: Bytes): void {
    const now = session.room.now();
    const earned = Math.max(this.#quietUntil, now) + QUIET_MS_EACH;
    this.#quietUntil = Math.min(earned, now + LONGEST_WAIT_MS);
    this.#write(session, changes, packet);
  }

  #encode(changes: Change[]): Bytes {
    const known = this.#encoded;
    const isKnown =
      known?.changes.length === changes.length &&
      known.changes.every((change, i) => change === changes[i]);
    this.#encoded = isKnown ? known : { changes, packet: encodeValue(changes) };
    return this.#encoded.packet;
  }
}
