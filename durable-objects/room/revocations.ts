/** The `revocations` table: for each user who was revoked, when that was. It outlasts the rest of the room. */
import { SignalboxError } from "../../protocol/errors.ts";
import type { Table } from "../log/database.ts";
import type { Rights } from "../shared/rights.ts";
import type { RoomDatabase } from "./tables.ts";

export const revoked = (): SignalboxError =>
  new SignalboxError("revoked", "This user's access to the room has been revoked");

export class Revocations {
  readonly #db: RoomDatabase;
  readonly #table: Table;

  constructor(db: RoomDatabase) {
    this.#db = db;
    this.#table = db.table("revocations");
  }

  add(sub: string): void {
    const sql = `INSERT INTO revocations VALUES (?, ?)
      ON CONFLICT (sub) DO UPDATE SET at = MAX(at, excluded.at)`;
    this.#table.write(sql, sub, this.#db.host.now());
  }

  /** Throws for rights that were given before their holder was revoked. */
  check({ sub, issuedAt = 0 }: Rights): void {
    if (sub === undefined) return;
    const sql = "SELECT at FROM revocations WHERE sub = ? AND at > ?";
    if (this.#table.read(sql, sub, issuedAt).length) throw revoked();
  }
}
