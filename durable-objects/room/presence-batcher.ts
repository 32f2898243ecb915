/**
 * Changes of presence, on their way to the members of one room. Each goes to every member, so a crowd
 * that arrives would cost its square in messages. A change is told at once while the room is calm. After
 * that they are gathered, and each member gets them as one packet.
 */
import type { RoomEvent } from "../../protocol/frames.ts";
import type { Meter } from "../log/meter.ts";
import { Fanout } from "./fanout.ts";
import type { Member, Participant } from "./participant.ts";

export type Change = Extract<RoomEvent, { type: "here" | "left" }>;

/** Each message that is written earns this much quiet, so that a small room never waits. */
const QUIET_MS_EACH = 0.5;
const SHORTEST_WAIT_MS = 50;
const LONGEST_WAIT_MS = 500;
/** A packet that is small waits for no memory, and goes in no parts. */
const PACKET_BYTES = 6 * 1024;

/** Holding it marks a session, so that a deploy which would lose its changes ends it instead. */
const WAITING = { length: 0 };

function sizeOf(change: Change): number {
  const more = change.type === "here" ? (change.meta?.length ?? 0) + (change.user?.length ?? 0) : 0;
  return 80 + change.id.length + more;
}

export class PresenceBatcher {
  readonly #members: ReadonlyMap<string, Member>;
  readonly #now: () => number;
  readonly #meter: Meter;
  readonly #fanout = new Fanout();
  /** What has been gathered, and whom each change is about. */
  #changes: Change[] = [];
  #subjects: Participant[] = [];
  #bytes = 0;
  /** For each member that waits, how many of the changes are not for it, or have been told to it. */
  readonly #told = new Map<Participant, number>();
  #quietUntil = 0;
  /** Changes are gathered for as long as it runs. */
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(members: ReadonlyMap<string, Member>, now: () => number, meter: Meter) {
    this.#members = members;
    this.#now = now;
    this.#meter = meter;
  }

  /** Tells all but its subject. */
  post(subject: Participant, change: Change): void {
    this.#fanout.run(() => this.#add(subject, change));
  }

  #add(subject: Participant, change: Change): void {
    const ms = this.#timer ? 0 : this.waitMs();
    if (ms) this.#timer = setTimeout(() => this.#fanout.run(() => this.#end()), ms);
    if (!this.#timer) {
      const changes = [change];
      for (const member of this.#members.values())
        if (member !== subject) this.#tell(member, changes);
      return;
    }
    if (this.#bytes + sizeOf(change) > PACKET_BYTES) this.#flushAll();
    for (const member of this.#members.values()) {
      if (this.#told.has(member)) continue;
      this.#told.set(member, this.#changes.length);
      member.hold(WAITING);
    }
    this.#changes.push(change);
    this.#subjects.push(subject);
    this.#bytes += sizeOf(change);
    // Its part of the messages that it will go out in.
    this.#meter.json((this.#members.size * sizeOf(change)) / 8);
  }

  /** Called before a member is told anything else, which may be from one whom it must know. */
  flush(member: Participant): void {
    const told = this.#told.get(member) ?? Infinity;
    if (told >= this.#changes.length) return;
    this.#told.set(member, this.#changes.length);
    const subjects = this.#subjects;
    const changes = this.#changes.filter((_, index) => index >= told && subjects[index] !== member);
    if (changes.length) this.#tell(member, changes);
  }

  /** The clock may have stepped back since the last message. */
  waitMs(): number {
    const ms = this.#quietUntil - this.#now();
    return ms < SHORTEST_WAIT_MS ? 0 : Math.min(ms, LONGEST_WAIT_MS);
  }

  #flushAll(): void {
    // Most have been told none, and are given the same list, which is then encoded once.
    const [changes, subjects] = [this.#changes, new Set(this.#subjects)];
    const total = this.#meter.total;
    for (const [member, told] of this.#told) {
      if (told || subjects.has(member)) {
        this.flush(member);
      } else {
        this.#told.set(member, changes.length);
        this.#tell(member, changes);
      }
    }
    for (const member of this.#told.keys()) this.#told.set(member, 0);
    [this.#changes, this.#subjects, this.#bytes] = [[], [], 0];
    // Each change has paid for this already.
    this.#meter.total = total;
  }

  #end(): void {
    this.#flushAll();
    this.#timer = undefined;
    for (const member of this.#told.keys()) member.release(WAITING);
    this.#told.clear();
  }

  #tell(member: Participant, changes: Change[]): void {
    const now = this.#now();
    const earned = Math.max(this.#quietUntil, now) + QUIET_MS_EACH;
    this.#quietUntil = Math.min(earned, now + LONGEST_WAIT_MS);
    member.tell(changes);
  }
}
