/** The peers that announced themselves and may not be connected yet. */
import type { Timer } from "../events.ts";

/**
 * Trystero tries a peer again only at an announcement, and ignores those for 23 s after a set-up
 * that came to nothing. The waits outlast that several times, and end so that the room can sleep.
 * No reminder follows the last: it is there so that the answer to the one before starts nothing.
 */
const WAITS_MS = [5000, 10_000, 10_000, 10_000, 20_000, 40_000, 80_000, 60_000];

/** A refused handshake makes both peers announce at once, and each announcement starts another. */
const CALLS_PER_WAIT = 8;

interface Caller {
  member: string;
  calls: number;
  timer?: Timer;
}

export class Callers {
  readonly #callers = new Map<string, Caller>();
  readonly #isConnected: (peerId: string) => boolean;
  readonly #remind: (member: string) => void;

  constructor(isConnected: (peerId: string) => boolean, remind: (member: string) => void) {
    this.#isConnected = isConnected;
    this.#remind = remind;
  }

  /** A peer that leaves and comes back keeps its id, and is a new member. */
  memberOf(peerId: string): string | undefined {
    return this.#callers.get(peerId)?.member;
  }

  /** Notes an announcement to everyone, and says whether it is worth hearing. */
  called(peerId: string, member: string): boolean {
    let caller = this.#callers.get(peerId);
    if (caller?.member !== member) {
      clearTimeout(caller?.timer);
      caller = { member, calls: 0 };
      this.#callers.set(peerId, caller);
      this.#wait(peerId, caller, 0);
    }
    return ++caller.calls <= CALLS_PER_WAIT;
  }

  /** Notes any other signal, which may be the first that we hear of a return. */
  spoke(peerId: string, member: string): void {
    const caller = this.#callers.get(peerId);
    if (caller) caller.member = member;
  }

  clear(): void {
    for (const { timer } of this.#callers.values()) clearTimeout(timer);
    this.#callers.clear();
  }

  #wait(peerId: string, caller: Caller, round: number): void {
    caller.timer = setTimeout(() => {
      if (this.#isConnected(peerId) || round + 1 === WAITS_MS.length) {
        this.#callers.delete(peerId);
        return;
      }
      caller.calls = 0;
      this.#wait(peerId, caller, round + 1);
      this.#remind(caller.member);
    }, WAITS_MS[round]);
  }
}
