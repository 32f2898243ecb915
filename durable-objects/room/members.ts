/** What a room remembers of each id, whether or not it is connected. */
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import type { Range } from "../../protocol/frames.ts";
import { inBox } from "./log.ts";
import type { Seat } from "./session.ts";
import type { Store } from "./store.ts";

export interface Member {
  readonly id: string;
  /** The number of its mailbox. */
  readonly box: number;
  /** Random, so that a cursor from a mailbox that was deleted is known for what it is. */
  readonly life: string;
  /** The newest message's number. A send stores it with the lane, which saves a row. */
  last: number;
  /** Mail that expired, until the member acknowledges the gap. */
  lost: Range[];
  /** It has asked for mail in this life. Until it has, it can have no cursor from this life. */
  reader: boolean;
  /** A bare cursor that was found to be from another life, in case it is offered again. */
  stale: number;
  /** The client that joined last. Null for an id that has only been written to. */
  client: string | null;
  online: boolean;
  seen: number;
  meta: Bytes | undefined;
}

type Row = Omit<Member, "lost" | "reader" | "online" | "meta"> & {
  lost: string;
  reader: number;
  online: number;
  meta: ArrayBuffer | null;
};

const fromRow = (row: Row): Member => ({
  ...row,
  lost: JSON.parse(row.lost),
  reader: row.reader === 1,
  online: row.online === 1,
  meta: row.meta ? new Uint8Array(row.meta) : undefined,
});

/** A room remembers this many times as many ids as may be connected. */
const REMEMBERED_PER_MEMBER = 4;
const HAS_MAIL = `EXISTS (SELECT 1 FROM mail WHERE ${inBox("members.box")})`;

export class Members {
  readonly #store: Store;
  readonly #maxMembers: number;
  readonly #cache = new Map<string, Member>();
  #boxes: Set<number> | undefined;

  constructor(store: Store, maxMembers: number) {
    this.#store = store;
    this.#maxMembers = maxMembers;
  }

  find(id: string): Member | undefined {
    const cached = this.#cache.get(id);
    if (cached) return cached;
    const [row] = this.#store.read<Row & { newest: number | null }>(
      `SELECT *, (SELECT MAX(last) FROM lanes WHERE box = members.box) AS newest
       FROM members WHERE id = ?`,
      id,
    );
    if (!row) return undefined;
    const member = { ...fromRow(row), last: Math.max(row.last, row.newest ?? 0) };
    this.#cache.set(id, member);
    return member;
  }

  /** Whether there is room to remember more ids, after forgetting idle ones if need be. */
  makeRoom(): boolean {
    const capacity = this.#maxMembers * REMEMBERED_PER_MEMBER;
    if (this.#usedBoxes().size >= capacity) this.#forgetOldest();
    return this.#usedBoxes().size < capacity;
  }

  /** Whether the sender may have a mailbox made. No one sender takes more than half of them. */
  mayOpenMailbox(sender: string): boolean {
    const half = (this.#maxMembers * REMEMBERED_PER_MEMBER) / 2;
    if (!this.makeRoom()) return false;
    if (this.#usedBoxes().size < half) return true;
    const sql = `SELECT COUNT(*) AS boxes FROM lanes
      WHERE sender = ? AND EXISTS (SELECT 1 FROM mail WHERE ${inBox("lanes.box")})`;
    return (this.#store.read<{ boxes: number }>(sql, sender)[0]?.boxes ?? 0) < half;
  }

  /** A record that the caller goes on to save. With a seat, it is of a transient member, as welcomed. */
  draft(id: string, now: number, seat?: Seat): Member {
    const used = this.#usedBoxes();
    let box = used.size;
    while (used.has(box)) box--;
    const here = seat !== undefined;
    return {
      id,
      box,
      life: seat?.client ?? randomId(),
      last: 0,
      lost: [],
      reader: here,
      stale: 0,
      client: seat?.client ?? null,
      online: here,
      seen: now,
      meta: seat?.meta,
    };
  }

  /** Stores the member with these changes. The object itself changes only if that worked. */
  save(member: Member, changes: Partial<Member> = {}): Member {
    const next = { ...member, ...changes };
    this.#store.write(
      `REPLACE INTO members (id, box, life, last, lost, reader, stale, client, online, seen, meta)
       VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)`,
      next.id,
      next.box,
      next.life,
      next.last,
      JSON.stringify(next.lost),
      Number(next.reader),
      next.stale,
      next.client,
      Number(next.online),
      next.seen,
      next.meta ?? null,
    );
    this.#boxes?.add(member.box);
    this.#cache.set(member.id, member);
    return Object.assign(member, changes);
  }

  /** Everyone who has ever joined, as stored. Their `last` may be behind. */
  joined(): Member[] {
    return this.#store.read<Row>("SELECT * FROM members WHERE client NOT NULL").map(fromRow);
  }

  withMail(): Member[] {
    return this.#where(HAS_MAIL);
  }

  markedOnline(): Member[] {
    return this.#where("online");
  }

  /** When somebody last left, or sent mail without joining. */
  lastActive(): number {
    const [row] = this.#store.read<{ at: number | null }>(
      "SELECT MAX(at) AS at FROM (SELECT seen AS at FROM members UNION ALL SELECT at FROM lanes)",
    );
    return row?.at ?? 0;
  }

  #where(condition: string): Member[] {
    const rows = this.#store.read<{ id: string }>(`SELECT id FROM members WHERE ${condition}`);
    return rows.flatMap(({ id }) => this.find(id) ?? []);
  }

  #usedBoxes(): Set<number> {
    this.#boxes ??= new Set(
      this.#store.read<{ box: number }>("SELECT box FROM members").map(({ box }) => box),
    );
    return this.#boxes;
  }

  /** One who is forgotten and comes back with a cursor meets a new life, and so gets a gap. */
  #forgetOldest(): void {
    const idle = this.#where(
      `NOT online AND NOT ${HAS_MAIL} ORDER BY seen LIMIT ${this.#maxMembers}`,
    );
    if (!idle.length) return;
    const orphaned = `sender NOT IN (SELECT id FROM members) AND (box, sender) NOT IN
      (SELECT members.box, sender FROM members JOIN mail ON ${inBox("members.box")})`;
    this.#store.transaction(() => {
      for (const { id, box } of idle) {
        this.#store.write("DELETE FROM members WHERE id = ?", id);
        this.#store.write("DELETE FROM lanes WHERE box = ?", box);
      }
      // Lanes carry their mailbox's numbering, which must outlive them.
      this.#store.write(
        `UPDATE members SET last = MAX(last, (SELECT MAX(last) FROM lanes WHERE box = members.box))
         WHERE box IN (SELECT box FROM lanes WHERE ${orphaned})`,
      );
      this.#store.write(`DELETE FROM lanes WHERE ${orphaned}`);
    });
    for (const { id, box } of idle) {
      this.#cache.delete(id);
      this.#boxes?.delete(box);
    }
  }
}
