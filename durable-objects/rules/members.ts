/** The `members` table: what a room remembers of each id, whether or not it is connected. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Range } from "../../protocol/frames.ts";
import type { Readership } from "./cursor.ts";
import { type Holding, NOTHING } from "./holding.ts";
import type { Log } from "./log.ts";
import type { Store, Table } from "./store.ts";

/**
 * A sender, its running client, and the number of the last batch that was stored from that. A feed
 * also keeps where each batch began that the client may yet ask about.
 */
export type Lane = readonly [sender: string, client: string, n: number, places?: Places];
export type Places = [n: number, seq: number][];

export interface Member {
  readonly id: string;
  /** The number of its mailbox. */
  readonly box: number;
  /** Random, so that a cursor from a mailbox that was deleted is known for what it is. */
  readonly life: string;
  /** The newest message's number. */
  last: number;
  /** Mail that expired, until the member acknowledges the gap. */
  lost: Range[];
  readership: Readership;
  holding: Holding;
  /** Those of its latest senders, the latest last. See `Receipts` for the rest. */
  lanes: readonly Lane[];
  /** The sender after whom the search for lanes to delete goes on. */
  laneHand: string;
  /** The client that joined last, and when that first did. Null for an id that was only written to. */
  client: string | null;
  since: number;
  user: string | undefined;
  online: boolean;
  seen: number;
  /** When it last got mail, or was found to have been dropped by a crash. */
  activeAt: number;
  meta: Bytes | undefined;
}

interface Row extends Pick<Member, "id" | "box" | "life" | "last" | "client" | "seen"> {
  lost: string;
  reader: number;
  stale: number;
  online: number;
  meta: ArrayBuffer | null;
  front: ArrayBuffer | null;
  /** The fields that have no column, as JSON. */
  more: string;
}

export class Members {
  readonly #table: Table;
  readonly #log: Log;
  readonly #cache: Map<string, Member>;
  /** The latest time in any row that was written since the room woke. */
  activeAt = 0;

  constructor(store: Store, log: Log) {
    this.#table = store.table("members");
    this.#cache = store.cache();
    this.#log = log;
  }

  find(id: string): Member | undefined {
    return this.#cache.get(id) ?? this.#select("WHERE id = ?", id)[0];
  }

  /** The next few members in the order of their ids. */
  after(id: string, count: number): Member[] {
    return this.#select("WHERE id > ? ORDER BY id LIMIT ?", id, count);
  }

  all(): Member[] {
    return this.#select("");
  }

  /** Stores the member with these changes. The object itself changes only if that worked. */
  save(member: Member, changes: Partial<Member> = {}): Member {
    const next = { ...member, ...changes };
    const { lanes, laneHand, since, user, activeAt, readership } = next;
    const { front } = next.holding;
    // The batch has a column of its own.
    const holding = { ...next.holding, front: front?.entry };
    this.#table.write(
      `REPLACE INTO members (id, box, life, last, lost, reader, stale, client, online, seen, meta, front, more)
       VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      next.id,
      next.box,
      next.life,
      next.last,
      JSON.stringify(next.lost),
      Number(readership.begun),
      readership.refuted,
      next.client,
      Number(next.online),
      next.seen,
      next.meta ?? null,
      front?.batch ?? null,
      JSON.stringify({ holding, lanes, laneHand, since, user, activeAt, base: readership.base }),
    );
    this.activeAt = Math.max(this.activeAt, next.seen, activeAt);
    this.#cache.set(member.id, member);
    return Object.assign(member, changes);
  }

  /** A mailbox whose log has become empty is known as such from that, which costs no row. */
  saveHolding(member: Member, holding: Holding): void {
    if (holding.bytes || member.holding.front) this.save(member, { holding });
    else member.holding = holding;
  }

  delete({ id }: Member): void {
    this.#table.write("DELETE FROM members WHERE id = ?", id);
    this.#cache.delete(id);
  }

  #select(clause: string, ...values: (string | number)[]): Member[] {
    const rows = this.#table.read<Row>(`SELECT * FROM members ${clause}`, ...values);
    return rows.map((row) => this.#cache.get(row.id) ?? this.#load(row));
  }

  #load({ lost, reader, stale, online, meta, front, more, ...row }: Row): Member {
    const { holding, base, ...rest } = JSON.parse(more);
    if (front) holding.front = { entry: holding.front, batch: new Uint8Array(front) };
    const member: Member = {
      lanes: [],
      laneHand: "",
      since: 0,
      ...rest,
      ...row,
      lost: JSON.parse(lost),
      readership: { begun: reader === 1, refuted: stale, base },
      holding: front || (holding.bytes && this.#log.after(row.box, 0)) ? holding : NOTHING,
      online: online === 1,
      meta: meta ? new Uint8Array(meta) : undefined,
    };
    this.#cache.set(member.id, member);
    return member;
  }
}
