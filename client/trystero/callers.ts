/** The peers that announced themselves and may not be connected yet. */

/**
 * Trystero tries a peer again only at an announcement, and ignores those for 23 s after a set-up
 * that came to nothing. The waits outlast that several times, and end so that the room can sleep.
 */
const WAITS_MS = [5000, 10_000, 10_000, 10_000, 20_000, 40_000, 80_000];

interface Caller {
  member: string;
  timer: ReturnType<typeof setTimeout>;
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

  add(peerId: string, member: string): void {
    clearTimeout(this.#callers.get(peerId)?.timer);
    this.#wait(peerId, member, 0);
  }

  clear(): void {
    for (const { timer } of this.#callers.values()) clearTimeout(timer);
    this.#callers.clear();
  }

  #wait(peerId: string, member: string, round: number): void {
    const timer = setTimeout(() => {
      this.#callers.delete(peerId);
      if (this.#isConnected(peerId)) return;
      this.#remind(member);
      if (round + 1 < WAITS_MS.length) this.#wait(peerId, member, round + 1);
    }, WAITS_MS[round]);
    this.#callers.set(peerId, { member, timer });
  }
}
