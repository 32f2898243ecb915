/** Which ids a room remembers: it adds new ones, and forgets idle ones to stay within its limit. */
import { randomId } from "../../protocol/bytes.ts";
import type { Limits } from "../shared/settings.ts";
import { NO_READERS } from "./cursor.ts";
import { NOTHING } from "./holding.ts";
import type { Member, Members } from "./members.ts";
import type { Presence } from "./presence.ts";
import type { Receipts } from "./receipts.ts";
import type { Store } from "./store.ts";

/** A room remembers this many ids, and mail may wait for as many. */
export const rollCapacity = ({ MAX_MEMBERS }: Limits): number => 4 * MAX_MEMBERS;

/** The longest absent of this many is forgotten. Finding the longest of all would read them all. */
const SAMPLE = 8;

/** One that a crash dropped is about to reconnect, however long ago it joined. */
const byAbsence = (a: Member, b: Member): number => +a.online - +b.online || a.seen - b.seen;

export class Roll {
  readonly #store: Store;
  readonly #members: Members;
  readonly #receipts: Receipts;
  readonly #presence: Presence;
  readonly #capacity: number;

  constructor(
    store: Store,
    members: Members,
    receipts: Receipts,
    presence: Presence,
    limits: Limits,
  ) {
    this.#store = store;
    this.#members = members;
    this.#receipts = receipts;
    this.#presence = presence;
    this.#capacity = rollCapacity(limits);
  }

  /**
   * Remembers an id, with these fields. It never refuses, since mail for absent ids must keep nobody
   * out: `Quota` bounds the ids that cannot be forgotten. The id `spare` is not forgotten for it.
   */
  add(id: string, fields: Partial<Member> = {}, spare?: string): Member {
    return this.#store.transaction(() => {
      this.#forgetDownTo(this.#capacity - 1, [], spare);
      this.#freeVacated();
      const { roll } = this.#store.state;
      const [free, ...freeBoxes] = roll.freeBoxes;
      const nextBox = free === undefined ? roll.nextBox + 1 : roll.nextBox;
      this.#store.update({ roll: { ...roll, size: roll.size + 1, nextBox, freeBoxes } });
      return this.#members.save({
        ...this.#blank(id),
        box: free ?? roll.nextBox,
        ...fields,
      });
    });
  }

  /** A member that came when no other could be forgotten is itself forgotten as it leaves. */
  trim(leaver: Member): void {
    if (this.#store.state.roll.size <= this.#capacity) return;
    this.#store.transaction(() => this.#forgetDownTo(this.#capacity, [leaver]));
  }

  /** A transient member that is here keeps the life that it was welcomed with. */
  #blank(id: string): Omit<Member, "box"> {
    const seat = this.#presence.sessions.get(id)?.seat;
    return {
      id,
      life: seat?.unstoredLife ?? randomId(),
      last: 0,
      lost: [],
      readership: { ...NO_READERS, begun: seat?.sent !== undefined },
      holding: NOTHING,
      lanes: [],
      laneHand: "",
      client: seat?.client ?? null,
      since: seat?.since ?? 0,
      user: seat?.user,
      online: seat !== undefined,
      seen: this.#store.host.now(),
      activeAt: 0,
      meta: seat?.meta,
    };
  }

  /** One who is forgotten and comes back with a cursor meets a new life, and so gets a gap. */
  #forgetDownTo(size: number, candidates: Member[], spare?: string): void {
    if (this.#store.state.roll.size <= size) return;
    const idle = [...new Set([...this.#sample(), ...candidates])]
      .filter(({ id, holding }) => !holding.bytes && !this.#presence.sessions.has(id))
      .filter(({ id }) => id !== spare)
      .sort(byAbsence);
    for (const member of idle) {
      const { roll } = this.#store.state;
      if (roll.size <= size) return;
      this.#members.delete(member);
      const vacated = [...roll.vacated, member.box];
      this.#store.update({ roll: { ...roll, size: roll.size - 1, vacated } });
      this.#freeVacated();
    }
  }

  /** A box goes to another id, which must not inherit its lanes. They are deleted a few at a time. */
  #freeVacated(): void {
    const { roll } = this.#store.state;
    const [box, ...vacated] = roll.vacated;
    if (box === undefined || !this.#receipts.discard(box)) return;
    this.#store.update({ roll: { ...roll, vacated, freeBoxes: [...roll.freeBoxes, box] } });
  }

  #sample(): Member[] {
    const { roll } = this.#store.state;
    const sample = this.#members.after(roll.hand, SAMPLE);
    if (sample.length < SAMPLE) sample.push(...this.#members.after("", SAMPLE - sample.length));
    this.#store.update({ roll: { ...roll, hand: sample.at(-1)?.id ?? "" } });
    return sample;
  }
}
