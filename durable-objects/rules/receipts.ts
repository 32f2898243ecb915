/**
 * Knows a repeated batch by its number. A mailbox or feed keeps the lanes of its latest senders in
 * its own row, which is written anyway. Older ones move to the `lanes` table.
 */
import type { Receipt } from "./log.ts";
import type { Lane, Member, Members, Places } from "./members.ts";
import type { Store, Table } from "./store.ts";

/** A mailbox or a feed. */
export type Destination = Pick<Member, "box" | "lanes" | "laneHand">;

const LANES_IN_ROW = 16;
/** For each lane that is added, this many are looked at, so dead ones go faster than new ones come. */
const SWEPT_LANES = 2;
const DELETED_AT_ONCE = 32;

export class Receipts {
  readonly #store: Store;
  readonly #table: Table;
  readonly #members: Members;

  constructor(store: Store, members: Members) {
    this.#store = store;
    this.#table = store.table("lanes");
    this.#members = members;
  }

  laneOf(from: string, client: string, to: Destination | undefined): Lane | undefined {
    const isOwn = (lane: Lane): boolean => lane[0] === from && lane[1] === client;
    const lane = to && (to.lanes.find(isOwn) ?? this.#olderLane(from, to));
    return lane?.[1] === client ? lane : undefined;
  }

  /** "repeat" if the batch is stored already; "early" if one that must precede it is not. */
  place(from: string, to: Destination | undefined, receipt: Receipt): "repeat" | "early" | "next" {
    const { client, n, prev = 0 } = receipt;
    const stored = this.laneOf(from, client, to)?.[2] ?? 0;
    if (n <= stored) return "repeat";
    return prev > stored ? "early" : "next";
  }

  /**
   * Gives the changes that the caller is to save. The last mail of a closed page may come after the
   * first of its successor, so a sender keeps two lanes: the latest, with that of its `seated` client last.
   */
  note(own: Lane, to: Destination, seated = own[1]): Omit<Destination, "box"> {
    const [from, client] = own;
    const others = to.lanes.filter(([sender]) => sender !== from);
    const rivals = to.lanes.filter((lane) => lane[0] === from && lane[1] !== client);
    const ofSeated = rivals.find((lane) => lane[1] === seated);
    const lanes = [...others, ...(ofSeated ? [own, ofSeated] : [...rivals.slice(-1), own])];
    const oldest = lanes.length > LANES_IN_ROW && lanes.shift();
    if (oldest) this.#keepOlder(to, oldest);
    const roomHasForgotten = this.#store.state.roll.hand !== "";
    return { lanes, laneHand: oldest && roomHasForgotten ? this.#sweep(to) : to.laneHand };
  }

  /** Deletes some of a mailbox's lanes, and says whether that was all of them. */
  discard(box: number): boolean {
    const senders = this.#sendersAfter(box, "", DELETED_AT_ONCE);
    for (const sender of senders) this.#delete(box, sender);
    return senders.length < DELETED_AT_ONCE;
  }

  /** A sender that was forgotten comes back to a new life, and is not promised its repeats. */
  #sweep({ box, laneHand }: Destination): string {
    const senders = this.#sendersAfter(box, laneHand, SWEPT_LANES);
    for (const sender of senders) if (!this.#members.find(sender)) this.#delete(box, sender);
    return senders[SWEPT_LANES - 1] ?? "";
  }

  #keepOlder({ box }: Destination, [sender, client, n, places]: Lane): void {
    const sql = `REPLACE INTO lanes (box, sender, client, n, places, last, held, at)
      VALUES (?, ?, ?, ?, ?, 0, 0, 0)`;
    this.#table.write(sql, box, sender, client, n, places ? JSON.stringify(places) : null);
  }

  #olderLane(sender: string, { box }: Destination): Lane | undefined {
    const sql = "SELECT client, n, places FROM lanes WHERE box = ? AND sender = ?";
    type Row = { client: string; n: number; places: string | null };
    const [row] = this.#table.read<Row>(sql, box, sender);
    return row && [sender, row.client, row.n, JSON.parse(row.places ?? "[]") as Places];
  }

  #sendersAfter(box: number, hand: string, count: number): string[] {
    const sql = "SELECT sender FROM lanes WHERE box = ? AND sender > ? ORDER BY sender LIMIT ?";
    return this.#table.read<{ sender: string }>(sql, box, hand, count).map(({ sender }) => sender);
  }

  #delete(box: number, sender: string): void {
    this.#table.write("DELETE FROM lanes WHERE box = ? AND sender = ?", box, sender);
  }
}
