/** The numbered mailboxes of one room: storing, reading, acknowledging and expiring mail. */
import { SignalboxError } from "../../protocol/errors.ts";
import type { Range, RoomEvent } from "../../protocol/frames.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import type { Limits } from "../settings.ts";
import { type Batch, remaining, without } from "./batches.ts";
import { type Entry, Log } from "./log.ts";
import type { Member, Members } from "./members.ts";
import { Quota } from "./quota.ts";
import { merge, subtract } from "./ranges.ts";
import type { Store } from "./store.ts";

/** Where a batch stands among those of its client, by which repeats are known. */
export interface Receipt {
  client: string;
  n: number;
  prev?: number | undefined;
}

export type Mail = Extract<RoomEvent, { type: "mail" | "gap" }>;

/** Beyond this, lost ranges are remembered as one span, which may overstate the loss. */
const MAX_LOST_RANGES = 64;

export class Mailboxes {
  readonly #store: Store;
  readonly #members: Members;
  readonly #limits: Limits;
  readonly #log: Log;
  readonly #quota: Quota;

  constructor(store: Store, members: Members, limits: Limits) {
    this.#store = store;
    this.#members = members;
    this.#limits = limits;
    this.#log = new Log(store);
    this.#quota = new Quota(store, this.#log, limits);
  }

  /** "repeat" if the batch is stored already; "early" if one that must precede it is not. */
  place(from: string, to: Member, { client, n, prev = 0 }: Receipt): "repeat" | "early" | "next" {
    const sql = "SELECT n FROM lanes WHERE box = ? AND sender = ? AND client = ?";
    const stored = this.#store.read<{ n: number }>(sql, to.box, from, client)[0]?.n ?? 0;
    if (n <= stored) return "repeat";
    return prev > stored ? "early" : "next";
  }

  fits(from: string, to: Member, charge: number): boolean {
    return !this.#quota.exceeded(to.box, from, charge);
  }

  /** Stores the batch in two rows and gives its first number, or throws `mailbox_full`. */
  append(from: string, to: Member, batch: Batch, now: number, receipt?: Receipt): number {
    const { bytes, count, charge } = batch;
    const limit = this.#quota.exceeded(to.box, from, charge);
    if (limit) {
      throw new SignalboxError(
        "mailbox_full",
        `Too much mail is waiting (${limit} is ${this.#limits[limit]}). There is space again once it is read`,
      );
    }
    const first = to.last + 1;
    const last = to.last + count;
    const held = this.#quota.held(to.box, from) + charge;
    this.#store.transaction(() => {
      this.#log.insert(to.box, { first, last, sender: from, at: now, charge }, bytes);
      // Mail without a receipt leaves the numbering of the sender's running client alone.
      this.#store.write(
        `INSERT INTO lanes (box, sender, client, n, last, held, at) VALUES (?, ?, ?, ?, ?, ?, ?)
         ON CONFLICT DO UPDATE SET last = excluded.last, held = excluded.held, at = excluded.at,
           client = COALESCE(excluded.client, client), n = IIF(excluded.client IS NULL, n, excluded.n)`,
        to.box,
        from,
        receipt?.client ?? null,
        receipt?.n ?? 0,
        last,
        held,
        now,
      );
    });
    to.last = last;
    this.#quota.add(to.box, from, charge);
    return first;
  }

  /** What follows number `seq`, and the last number that it covers. What was lost is always oldest. */
  next(member: Member, seq: number): { mail: Mail; last: number } | undefined {
    const lost = subtract(member.lost, [0, seq]);
    const [first] = lost[0] ?? [];
    const [, last] = lost.at(-1) ?? [];
    if (first && last) return { mail: { type: "gap", first, last }, last };

    const entry = this.#log.after(member.box, seq);
    if (!entry) return undefined;
    const batch = this.#log.contents(member.box, entry);
    return {
      mail: { type: "mail", from: entry.sender, seq: entry.first, batch },
      last: entry.last,
    };
  }

  /** A number up to which nothing is left to deliver. */
  floor(member: Member): number {
    return (member.lost[0]?.[0] ?? this.oldest(member)?.first ?? member.last + 1) - 1;
  }

  totals(): Statistics["mail"] {
    return this.#log.totals();
  }

  oldest(member: Member): Entry | undefined {
    return this.#log.after(member.box, 0);
  }

  /** Deletes these messages. A batch costs one row, whether all of it goes or a part. */
  acknowledge(member: Member, given: Range[]): void {
    const ranges = merge(given.map(([first, last]) => [first, Math.min(last, member.last)]));
    if (member.lost.length) {
      const lost = ranges.reduce(subtract, member.lost);
      if (`${lost}` !== `${member.lost}`) this.#members.save(member, { lost: bounded(lost) });
    }
    let done = 0;
    for (const [first, last] of ranges) {
      for (done = Math.max(done, first - 1); done < last; ) {
        const entry = this.#log.after(member.box, done);
        if (!entry || entry.first > last) break;
        const rest =
          first <= entry.first && entry.last <= last
            ? undefined
            : without(this.#log.contents(member.box, entry), entry.first, ranges);
        if (!rest?.charge) this.#log.remove(member.box, entry);
        else if (rest.charge < entry.charge) this.#log.rewrite(member.box, entry, rest);
        this.#quota.release(member.box, entry.sender, entry.charge - (rest?.charge ?? 0));
        done = entry.last;
      }
    }
  }

  /** Turns mail past its time to live into a gap, and says whether there was any. */
  expire(member: Member, now: number): boolean {
    const cutoff = now - this.#limits.MAIL_TTL_SECONDS * 1000;
    const expired: Entry[] = [];
    let entry = this.oldest(member);
    for (; entry && entry.at <= cutoff; entry = this.#log.after(member.box, entry.last)) {
      expired.push(entry);
    }
    if (!expired.length) return false;

    const lost = expired.flatMap((old) =>
      remaining(this.#log.contents(member.box, old), old.first),
    );
    this.#store.transaction(() => {
      for (const old of expired) this.#log.remove(member.box, old);
      this.#members.save(member, { lost: bounded(merge([...member.lost, ...lost])) });
    });
    for (const old of expired) this.#quota.release(member.box, old.sender, old.charge);
    return true;
  }
}

function bounded(ranges: Range[]): Range[] {
  if (ranges.length <= MAX_LOST_RANGES) return ranges;
  return [[(ranges[0] as Range)[0], (ranges.at(-1) as Range)[1]]];
}
