// A room's database, on real SQLite, and what its tables hold. Only this file knows their columns.
import { DatabaseSync } from "node:sqlite";
import { unpack } from "../support/batches.ts";

const BOX = "key >> 43";

export class Storage {
  /** Called before each statement that writes. It may throw, as the platform's storage may. */
  beforeWrite = () => {};
  /** Called with each message that has been committed to a mailbox. */
  onMail = () => {};
  /** Called with each that has been committed to a feed, and that feed. */
  onEntry = () => {};
  /** Called when the table of members has been dropped. */
  onDropped = () => {};
  /** Whether a feed has ever been dropped. */
  dropped = false;
  #db;
  #statements;
  #tables;
  #inTransaction = false;
  #isRevoking = false;
  #wasRestored = false;
  /** The batches that the open transaction has added. */
  #uncommitted = [];
  /** By the epoch of each log, the last number that has been reported. */
  #reported = new Map();

  constructor() {
    this.open();
  }

  /** Starts empty, or from a copy that `serialize` made. */
  open(copy) {
    this.#db?.close();
    this.#db = new DatabaseSync(":memory:");
    this.#statements = new Map();
    this.#tables = undefined;
    this.#reported = new Map(copy?.reported);
    this.#wasRestored ||= !!copy;
    if (copy) this.#db.deserialize(copy.bytes);
  }

  serialize = () => ({ bytes: this.#db.serialize(), reported: [...this.#reported] });
  close = () => this.#db.close();

  query = (sql, ...values) => {
    if (/^(CREATE|DROP|ALTER|ROLLBACK)/.test(sql)) this.#tables = undefined;
    if (!this.#statements.has(sql)) this.#statements.set(sql, this.#db.prepare(sql));
    return this.#statements.get(sql).all(...values);
  };

  /** A statement of the room's. */
  exec(sql, values) {
    if (sql.startsWith("SELECT")) return this.query(sql, ...values);
    this.beforeWrite(sql);
    const before = this.#wasRestored && /INTO members /.test(sql) ? this.#mailboxes() : [];
    const rows = this.query(sql, ...values);
    this.#followEpochs(before);
    this.#isRevoking ||= sql.includes("INTO revocations");
    this.dropped ||= sql.startsWith("DELETE FROM feeds");
    if (/INTO (mail|members) /.test(sql)) this.#findNew("mail", this.#mailboxes(), this.onMail);
    if (/INTO (entries|feeds) /.test(sql)) this.#findNew("entries", this.feeds(), this.onEntry);
    if (!this.#inTransaction) this.#report();
    return rows;
  }

  transaction(work) {
    const outer = this.#inTransaction;
    const hadMembers = !outer && this.#isRevoking && this.hasTable("members");
    this.#inTransaction = true;
    this.query("SAVEPOINT work");
    try {
      return work();
    } catch (error) {
      this.query("ROLLBACK TO work");
      this.#uncommitted = [];
      throw error;
    } finally {
      this.query("RELEASE work");
      this.#inTransaction = outer;
      if (!outer) this.#report();
      if (hadMembers && !this.hasTable("members")) this.onDropped();
    }
  }

  get size() {
    return 4096 * this.query("PRAGMA page_count")[0].page_count;
  }

  hasTable(name) {
    this.#tables ??= this.query("SELECT name FROM sqlite_master WHERE type = 'table'");
    return this.#tables.some((table) => table.name === name);
  }

  /** The room's own counts, if it keeps any. */
  state = () => JSON.parse(this.#all("version")[0]?.state ?? "null");

  feeds = () =>
    this.#all("feeds").map((row) => {
      const { name, head, ...earlier } = JSON.parse(row.state);
      return head ? { name, ...head } : { name: earlier, box: earlier.box, epoch: earlier.life };
    });

  /** `inline` is the batch that is in the member's own row. */
  #mailboxes = () =>
    this.#all("members").map(({ id, state, inline, box, life, more, front }) => {
      const { head } = JSON.parse(state ?? "{}");
      if (head) return { id, ...head, inline: inline ? [{ ...head.inline, batch: inline }] : [] };
      const row = front && JSON.parse(more).holding.front;
      return { id, box, epoch: life, inline: front ? [{ ...row, batch: front }] : [] };
    });

  /** The charge and the count of all that is in a table of logs. */
  total(table) {
    const inline = table === "mail" ? this.#mailboxes().flatMap(({ inline }) => inline) : [];
    const rows = [...this.#all(table, "charge, count"), ...inline];
    const sum = (field) => rows.reduce((total, row) => total + row[field], 0);
    return { bytes: sum("charge"), entries: sum("count") };
  }

  hasEntry(epoch, seq) {
    const feed = this.feeds().find((each) => each.epoch === epoch);
    const [row] = feed ? this.#rowsAfter("entries", feed.box, seq - 1) : [];
    return !!row && unpack(row.batch, row.first).some((message) => message.seq === seq);
  }

  #all = (table, columns = "*") =>
    this.hasTable(table) ? this.query(`SELECT ${columns} FROM ${table}`) : [];

  #rowsAfter(table, box, seq) {
    const sql = `SELECT first, last, at, batch FROM ${table} WHERE ${BOX} = ? AND last > ? ORDER BY key`;
    return this.hasTable(table) ? this.query(sql, box, seq) : [];
  }

  /** After a restore, a mailbox may take a new epoch and keep its mail. */
  #followEpochs(before) {
    for (const { id, epoch } of before.length ? this.#mailboxes() : []) {
      const earlier = before.find((each) => each.id === id)?.epoch;
      if (earlier && earlier !== epoch) this.#reported.set(epoch, this.#reported.get(earlier));
    }
  }

  #findNew(table, logs, tell) {
    for (const log of logs) {
      const known = this.#reported.get(log.epoch) ?? 0;
      for (const row of [...(log.inline ?? []), ...this.#rowsAfter(table, log.box, known)])
        this.#uncommitted.push({ row, log, tell });
    }
  }

  #report() {
    for (const { row, log, tell } of this.#uncommitted.splice(0)) {
      if (row.last <= this.#reported.get(log.epoch)) continue;
      this.#reported.set(log.epoch, row.last);
      for (const message of unpack(row.batch, row.first)) tell({ ...message, at: row.at }, log);
    }
  }
}
