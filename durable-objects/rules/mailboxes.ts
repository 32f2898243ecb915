/** The numbered mailboxes of one room: storing, reading, acknowledging and expiring mail. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Range, RoomEvent } from "../../protocol/frames.ts";
import { type CheckedBatch, chargesOf, remaining, without } from "./batches.ts";
import type { Numbering } from "./cursor.ts";
import { type Holding, withBatch } from "./holding.ts";
import { type Entry, isWhole, type Log, rowsOf, type Sender } from "./log.ts";
import type { Member, Members } from "./members.ts";
import type { Quota } from "./quota.ts";
import { extend, merge, subtract, within } from "./ranges.ts";
import type { Store } from "./store.ts";

export type Mail = Extract<RoomEvent, { type: "mail" | "gap" }>;

/** What comes next in a mailbox. Its contents are read only once its reader has space for them. */
export interface Upcoming {
  /** The last number that it covers. */
  last: number;
  size: number;
  read(): Mail;
}

/** Beyond this, lost ranges are remembered as one span, which may overstate the loss. */
const MAX_LOST_RANGES = 64;
const MAX_HANDLED_RANGES = 128;
/**
 * A batch is rewritten once this part of it is handled. So all its rewrites come to twice its size,
 * in however many pieces it is acknowledged.
 */
const REWRITE_AT = 1 / 3;
/** How many batches that are being acknowledged in pieces have their sizes in memory. */
const WEIGHED_BATCHES = 2 * MAX_HANDLED_RANGES;
const EXPIRED_AT_ONCE = 256;
/** A front batch is written again with each later one, and is in memory for as long as its member. */
const MAX_FRONT_BYTES = 2048;

const spanOf = ({ first, last }: Entry): Range => [first, last];

const frontOf = ({ front }: Holding, entry: Entry): Holding["front"] =>
  front?.entry.last === entry.last ? front : undefined;

export class Mailboxes {
  readonly #store: Store;
  readonly #members: Members;
  readonly #log: Log;
  readonly #quota: Quota;
  readonly #ttlMs: number;
  readonly #weighed: Map<string, Uint32Array>;

  constructor(store: Store, members: Members, log: Log, quota: Quota, ttlMs: number) {
    this.#store = store;
    this.#members = members;
    this.#log = log;
    this.#quota = quota;
    this.#ttlMs = ttlMs;
    this.#weighed = store.cache();
  }

  /** Stores the batch and gives its first number. `also` is saved with the member. */
  append(from: Sender, to: Member, batch: CheckedBatch, also?: Partial<Member>): number {
    const at = this.#store.host.now();
    const first = to.last + 1;
    let { last, holding } = to;
    for (const [entry, bytes] of rowsOf(batch, from, last, at)) {
      const inFront = !holding.bytes && bytes.length <= MAX_FRONT_BYTES;
      if (!inFront) this.#log.insert(to.box, entry, bytes);
      holding = this.#recount(holding, entry, 1);
      // A copy, since a view would keep all of the packet that it came in.
      if (inFront) holding = { ...holding, front: { entry, batch: new Uint8Array(bytes) } };
      last = entry.last;
    }
    this.#members.save(to, { ...also, last, holding, activeAt: at });
    return first;
  }

  /**
   * What follows number `seq`. What was lost is always oldest. "expiring" is mail that is past its
   * time, which `expire` has yet to turn into a gap.
   */
  next(member: Member, seq: number): Upcoming | "expiring" | undefined {
    const lost = subtract(member.lost, [0, seq]);
    const [first] = lost[0] ?? [];
    const [, last] = lost.at(-1) ?? [];
    if (first && last) return { last, size: 0, read: () => ({ type: "gap", first, last }) };

    const entry = this.#after(member, member.holding, seq);
    if (!entry) return undefined;
    if (this.#isExpired(entry)) return "expiring";
    return { last: entry.last, size: entry.charge, read: () => this.#mailOf(member, entry) };
  }

  numbering(member: Member): Numbering {
    const { life, last, readership } = member;
    const floor = (member.lost[0]?.[0] ?? this.oldest(member)?.first ?? last + 1) - 1;
    return { life, last, floor, readership };
  }

  oldest(member: Member): Entry | undefined {
    return this.#after(member, member.holding, 0);
  }

  /** Lets go of these messages. */
  acknowledge(member: Member, given: Range[]): void {
    const ranges = within(merge(given), [1, member.last]);
    this.#store.transaction(() => {
      let { holding } = member;
      let done = 0;
      for (const [first, last] of ranges) {
        for (done = Math.max(done, first - 1); holding.bytes && done < last; ) {
          const entry = this.#after(member, holding, done);
          if (!entry || entry.first > last) break;
          holding = this.#takeOut(member, holding, entry, ranges);
          done = entry.last;
        }
      }
      while (holding.handled.length > MAX_HANDLED_RANGES) {
        const entry = this.#after(member, holding, (holding.handled[0] as Range)[0] - 1) as Entry;
        holding = this.#rewrite(member, holding, entry);
      }
      const lost = member.lost.length ? ranges.reduce(subtract, member.lost) : member.lost;
      if (`${lost}` !== `${member.lost}`)
        this.#members.save(member, { holding, lost: bounded(lost) });
      else if (holding !== member.holding) this.#members.saveHolding(member, holding);
    });
  }

  /** Turns some of the mail that is past its time into a gap. Says how much, and if more is left. */
  expire(member: Member): { batches: number; more: boolean } {
    const expired: Entry[] = [];
    let entry = this.oldest(member);
    while (entry && this.#isExpired(entry) && expired.length < EXPIRED_AT_ONCE) {
      expired.push(entry);
      entry = this.#after(member, member.holding, entry.last);
    }
    if (expired.length) this.#store.transaction(() => this.#lose(member, expired));
    return { batches: expired.length, more: entry !== undefined && this.#isExpired(entry) };
  }

  /** The first batch that holds a number above `seq`. */
  #after({ box }: Member, { front, bytes }: Holding, seq: number): Entry | undefined {
    if (front && front.entry.last > seq) return front.entry;
    return bytes > (front?.entry.charge ?? 0) ? this.#log.after(box, seq) : undefined;
  }

  #contents({ box }: Member, holding: Holding, entry: Entry): Bytes {
    return frontOf(holding, entry)?.batch ?? this.#log.contents(box, entry);
  }

  #lose(member: Member, expired: Entry[]): void {
    let { holding, lost } = member;
    for (const entry of expired) {
      const kept = isWhole(entry)
        ? [spanOf(entry)]
        : bounded(remaining(this.#contents(member, holding, entry), entry.first));
      const unhandled = within(holding.handled, spanOf(entry)).reduce(subtract, kept);
      lost = bounded(merge([...lost, ...unhandled]));
      holding = this.#remove(member, holding, entry);
    }
    this.#members.save(member, { holding, lost });
  }

  /** Notes which of a batch's messages are handled, and rewrites or removes it if that is due. */
  #takeOut(member: Member, holding: Holding, entry: Entry, acknowledged: Range[]): Holding {
    const span = spanOf(entry);
    const covered = merge([...within(holding.handled, span), ...within(acknowledged, span)]);
    if (`${covered}` === `${span}`) return this.#remove(member, holding, entry);

    const charges = this.#chargesOf(member, holding, entry);
    const handled: Range[] = [];
    let [count, charge] = [0, 0];
    for (const [first, last] of covered) {
      for (let seq = first; seq <= last; seq++) {
        const own = charges[seq - entry.first];
        if (!own) continue;
        extend(handled, seq);
        count++;
        charge += own;
      }
    }
    if (count === entry.count) return this.#remove(member, holding, entry);
    const noted = merge([...holding.handled, ...handled]);
    if (`${noted}` === `${holding.handled}`) return holding;
    const changed = { ...holding, handled: noted };
    return charge >= entry.charge * REWRITE_AT ? this.#rewrite(member, changed, entry) : changed;
  }

  #rewrite(member: Member, holding: Holding, entry: Entry): Holding {
    const { bytes, ...left } = without(
      this.#contents(member, holding, entry),
      entry.first,
      holding.handled,
    );
    const rest = { ...entry, ...left };
    const inFront = frontOf(holding, entry);
    if (!inFront) this.#log.rewrite(member.box, entry, rest, bytes);
    const front = inFront ? { entry: rest, batch: bytes } : holding.front;
    const handled = subtract(holding.handled, spanOf(entry));
    return { ...this.#recount(this.#recount(holding, rest, 1), entry, -1), handled, front };
  }

  #remove({ box }: Member, holding: Holding, entry: Entry): Holding {
    const inFront = frontOf(holding, entry);
    if (!inFront) this.#log.remove(box, entry);
    const front = inFront ? undefined : holding.front;
    const handled = subtract(holding.handled, spanOf(entry));
    return { ...this.#recount(holding, entry, -1), handled, front };
  }

  #recount(before: Holding, entry: Entry, sign: 1 | -1): Holding {
    const after = withBatch(before, entry.sender, entry, sign);
    this.#quota.record(entry.sender, before, after);
    return after;
  }

  #chargesOf(member: Member, holding: Holding, entry: Entry): Uint32Array {
    const key = `${member.life} ${member.box} ${entry.first} ${entry.count}`;
    let charges = this.#weighed.get(key);
    if (!charges) {
      charges = chargesOf(this.#contents(member, holding, entry), entry.last - entry.first + 1);
      const [oldest = ""] = this.#weighed.keys();
      if (this.#weighed.size >= WEIGHED_BATCHES) this.#weighed.delete(oldest);
      this.#weighed.set(key, charges);
    }
    return charges;
  }

  #mailOf(member: Member, entry: Entry): Mail {
    const { holding } = member;
    const whole = { bytes: this.#contents(member, holding, entry), first: entry.first };
    const handled = within(holding.handled, spanOf(entry));
    const { bytes, first } = handled.length ? without(whole.bytes, entry.first, handled) : whole;
    return { type: "mail", from: entry.sender, user: entry.user, seq: first, batch: bytes };
  }

  #isExpired({ at }: Entry): boolean {
    return at + this.#ttlMs <= this.#store.host.now();
  }
}

function bounded(ranges: Range[]): Range[] {
  if (ranges.length <= MAX_LOST_RANGES) return ranges;
  return [[(ranges[0] as Range)[0], (ranges.at(-1) as Range)[1]]];
}
