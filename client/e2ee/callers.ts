/**
 * Whether the caller of a request still waits. No two clocks are compared for that: the caller is
 * asked, with a challenge that only it can open. So the operator cannot replay an old request either.
 */
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import { type Deferred, deferred, quiet, type Timer } from "../events.ts";
import { now } from "../host.ts";
import type { Room } from "../room/types.ts";
import { inboxOf } from "./identity.ts";
import { type Letter, sealLetter } from "./letters.ts";

const LOOK_MS = 1000;
/** A caller that is not in the room may be reconnecting. */
const ABSENCE_MS = 10_000;

/** The caller's reply to a challenge. `left` is how much longer it waits, in ms. */
export interface Proof {
  proof: string;
  left: number;
}

export class Caller {
  /** When it gives up at the latest, by our monotonic clock. */
  readonly until: number;
  readonly gaveUp: Deferred = deferred();
  readonly #room: Room;
  readonly #letter: Letter;
  readonly #reply: Bytes;
  #proved = deferred();
  /** When each challenge went out. Unset until one is wanted, and once one is answered. */
  #challenges: Map<string, number> | undefined;
  #seenAt = now();
  #gone = false;

  constructor(room: Room, letter: Letter, reply: Bytes) {
    this.#room = room;
    this.#letter = letter;
    this.#reply = reply;
    // A caller of version 0.1 takes no challenge, so its clock has to be believed.
    this.until = now() + (letter.waits ?? (letter.expires ?? 0) - Date.now());
  }

  get mayWait(): boolean {
    return !this.#gone && !this.isLate;
  }

  get isLate(): boolean {
    return now() >= this.until;
  }

  /** Resolves once the caller has shown that it waits now, which may be never. */
  confirm(): Promise<void> {
    if (this.#letter.waits === undefined) return Promise.resolve();
    this.#challenges = new Map();
    this.#proved = deferred();
    this.look();
    return this.#proved.promise;
  }

  look(): void {
    const room = this.#room;
    const { id } = inboxOf(this.#reply);
    const asks = this.#letter.waits !== undefined;
    const here = asks && room.peers.has(id);
    if (here || !asks || !room.isConnected) this.#seenAt = now();
    this.#gone ||= now() - this.#seenAt > ABSENCE_MS;
    if (!this.mayWait) this.gaveUp.resolve();
    else if (here && this.#challenges) quiet(this.#challenge(id, this.#challenges));
  }

  hear({ proof, left }: Proof): void {
    const askedAt = this.#challenges?.get(proof);
    if (askedAt === undefined || !(now() - askedAt < left)) return;
    this.#challenges = undefined;
    this.#proved.resolve();
  }

  async #challenge(to: string, challenges: Map<string, number>): Promise<void> {
    const challenge = randomId();
    const letter = await sealLetter(this.#reply, { id: this.#letter.id, answer: true, challenge });
    challenges.set(challenge, now());
    if (this.#room.isConnected) this.#room.send(to, letter, { live: true });
  }
}

/** The callers whose requests an inbox has in hand. One timer looks after them all. */
export class Callers {
  readonly #room: Room;
  readonly #callers = new Set<Caller>();
  #timer: Timer;

  constructor(room: Room) {
    this.#room = room;
    room.onClose(() => clearInterval(this.#timer));
  }

  async during<Result>(
    letter: Letter,
    reply: Bytes,
    work: (caller: Caller) => Promise<Result>,
  ): Promise<Result> {
    const caller = new Caller(this.#room, letter, reply);
    if (!this.#callers.size) this.#timer = setInterval(() => this.#lookAtAll(), LOOK_MS);
    this.#callers.add(caller);
    try {
      return await work(caller);
    } finally {
      this.#callers.delete(caller);
      if (!this.#callers.size) clearInterval(this.#timer);
    }
  }

  hear(proof: Proof): void {
    for (const caller of this.#callers) caller.hear(proof);
  }

  #lookAtAll(): void {
    for (const caller of this.#callers) caller.look();
  }
}
