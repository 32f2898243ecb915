/** The `push` table: a row for each browser that has asked for Web Push in this room. */
import { SignalboxError } from "../../../protocol/errors.ts";
import type { Table } from "../../log/database.ts";
import type { Sender } from "../../log/rows.ts";
import { checkMayUse, mayUse, type Rights } from "../../shared/rights.ts";
import type { PushTarget } from "../../shared/web-push.ts";
import type { RoomDatabase } from "../tables.ts";

/** What a push says, but for the room's name. */
export interface Notice {
  label?: string | undefined;
  owner?: string | undefined;
  seq: number;
  from: string;
  user?: string | undefined;
}

/** A push that is owed. */
export interface Owed {
  topic: string;
  notice: Notice;
  since: number;
  failures: number;
}

export interface Subscription {
  endpoint: string;
  holder: string;
  /** What it is for, a line each. */
  topics: string;
  /** When `notice`, the JSON of what is `Owed`, is to go out. */
  due: number | null;
  notice: string | null;
  pushed_at: number;
  joined_at: number;
  state: string;
}

interface State extends Pick<PushTarget, "keys"> {
  member: Sender;
  /** As its holder was last admitted. */
  rights: Pick<Rights, "signer" | "origin">;
  /** As it has asked for them. `topics` has those that its holder may read. */
  labels: string[];
}

const MAX_FOR_ONE_HOLDER = 20;
/** A join is noted if the last that was is this old. */
export const JOIN_NOTED_MS = 3_600_000;

/** The person, if it is known who that is, and otherwise the member. */
export function holderOf({ id, user }: Sender, { sub }: Rights): string {
  return (user ?? sub) === undefined ? `id ${id}` : `user ${user ?? sub}`;
}

/** In JSON, which has no line feed. */
export const topicOf = (kind: "mail" | "own" | "label", name: string): string =>
  `\n${kind} ${JSON.stringify(name)}\n`;

function topicsOf({ member, labels }: State, rights: Rights): string {
  const readable = labels.filter((label) => mayUse(rights, "r", label));
  const own = member.user === undefined ? "" : topicOf("own", member.user);
  return (
    topicOf("mail", member.id) + own + readable.map((label) => topicOf("label", label)).join("")
  );
}

function fieldsOf(state: State, rights: Rights): Pick<Subscription, "topics" | "state"> {
  const { signer, origin } = rights;
  return {
    topics: topicsOf(state, rights),
    state: JSON.stringify({ ...state, rights: { signer, origin } }),
  };
}

export class PushSubscriptions {
  readonly #db: RoomDatabase;
  readonly #table: Table;
  readonly #capacity: number;
  readonly #timeScale: number;

  constructor(db: RoomDatabase, capacity: number, timeScale: number) {
    this.#db = db;
    this.#table = db.table("push");
    this.#capacity = capacity;
    this.#timeScale = timeScale;
  }

  get count(): number {
    return this.#db.state.push?.subscriptions ?? 0;
  }

  /** An index for these would cost rows at every push, and a row that is read costs a thousandth of that. */
  where(clause: string, ...values: (string | number)[]): Subscription[] {
    if (!this.count) return [];
    this.#db.meter.items(this.count);
    return this.#table.read(`SELECT * FROM push WHERE ${clause}`, ...values);
  }

  find(endpoint: string): Subscription | undefined {
    return this.#table.read<Subscription>("SELECT * FROM push WHERE endpoint = ?", endpoint)[0];
  }

  of(holder: string): Subscription[] {
    return this.count ? this.#table.read("SELECT * FROM push WHERE holder = ?", holder) : [];
  }

  /** Whoever had this endpoint before has it no more. */
  enable(member: Sender, rights: Rights, { endpoint, keys }: PushTarget, labels: string[]): void {
    for (const label of labels) checkMayUse(rights, "r", label);
    const holder = holderOf(member, rights);
    const state: State = { keys, member, labels: [...new Set(labels)], rights: {} };
    const fields = fieldsOf(state, rights);
    this.#db.transaction(() => {
      const known = this.find(endpoint);
      if (known?.holder === holder) return this.#renew(known, fields);
      const own = this.of(holder).sort((a, b) => b.joined_at - a.joined_at);
      for (const each of [...(known ? [known] : []), ...own.slice(MAX_FOR_ONE_HOLDER - 1)])
        this.delete(each);
      if (this.count >= this.#capacity) {
        const message = "The room has too many push subscriptions: four times MAX_MEMBERS";
        throw new SignalboxError("room_full", message);
      }
      const sql = "INSERT INTO push VALUES (?, ?, ?, NULL, NULL, 0, ?, ?)";
      this.#table.write(sql, endpoint, holder, fields.topics, this.#db.host.now(), fields.state);
      this.#db.field("push").update({ subscriptions: this.count + 1 });
    });
  }

  /** Its holder has joined, or has been given these rights. */
  admitted(member: Sender, rights: Rights): void {
    for (const each of this.of(holderOf(member, rights)))
      this.#renew(each, fieldsOf(JSON.parse(each.state), rights));
  }

  update({ endpoint }: Subscription, changes: Partial<Subscription>): void {
    const columns = Object.keys(changes).map((name) => `${name} = ?`);
    const sql = `UPDATE push SET ${columns} WHERE endpoint = ?`;
    this.#table.write(sql, ...Object.values(changes), endpoint);
  }

  delete({ endpoint }: Subscription): void {
    this.#db.transaction(() => {
      this.#table.write("DELETE FROM push WHERE endpoint = ?", endpoint);
      this.#db.field("push").update({ subscriptions: this.count - 1 });
    });
  }

  #renew(known: Subscription, fields: Pick<Subscription, "topics" | "state">): void {
    const now = this.#db.host.now();
    const isSame = known.topics === fields.topics && known.state === fields.state;
    if (isSame && now - known.joined_at < JOIN_NOTED_MS * this.#timeScale) return;
    this.update(known, { ...fields, joined_at: now });
  }
}

export const stateOf = ({ state }: Subscription): State => JSON.parse(state);
