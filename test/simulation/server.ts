// The room's real switchboard and rules on real SQLite, with the platform's part played here.
import { DatabaseSync } from "node:sqlite";
import { RoomRules } from "../../durable-objects/rules/room-rules.ts";
import { Switchboard } from "../../durable-objects/sessions/switchboard.ts";
import { readLimits } from "../../durable-objects/shared/settings.ts";
import { importReleased } from "../released/index.ts";

const TODAY = {
  RoomRules,
  Switchboard,
  tidy: ({ rules }) => rules.upkeep.run(),
  polled: ({ polling }) => polling.sessions().length,
};

const RELEASED = {
  ...(await importReleased("durable-objects/room/rules.ts")),
  ...(await importReleased("durable-objects/switchboard.ts")),
  tidy: ({ rules }) => rules.tidy(),
  polled: ({ polling }) => polling.connections().length,
};

export const SPENT = "Exceeded allowed rows written in Durable Objects free tier.";

export class SimulatedServer {
  sockets = new Set();
  /** How many times the room has been wiped. */
  epoch = 0;
  /** Whether it has ever dropped a feed. */
  dropped = false;
  up = true;
  /** Each byte that a socket has queued counts as this many, so that small histories meet the budget. */
  inflation = 1;
  /** Called before each statement that writes. It may throw, as the platform's storage may. */
  beforeWrite = () => {};
  /** Called with the first number and the bytes of each batch that has gone into a mailbox for good. */
  onStore = () => {};
  /** Called with the values of each such row of a feed. */
  onPublish = () => {};
  #world;
  #limits;
  #code;
  #db;
  #statements;
  #uncommitted = [];
  /** For each life of a mailbox, the highest number that has been at its front. */
  #fronts = new Map();
  #alarm;
  #instance;
  #board;

  constructor(world, variables, { released = false } = {}) {
    this.#world = world;
    this.#limits = readLimits(variables);
    this.#code = released ? RELEASED : TODAY;
    this.#open();
    this.#wake();
  }

  /** Runs `work` as the object, whose timers these then are. */
  enter(work) {
    return this.#world.runAs(this.#instance, () => work(this.#board));
  }

  get rules() {
    return this.#board.rules;
  }

  get released() {
    return this.#code === RELEASED;
  }

  query = (sql, ...values) => {
    if (!/^(SELECT|SAVEPOINT|RELEASE|ROLLBACK|PRAGMA)/.test(sql)) this.beforeWrite(sql, values);
    if (!this.#statements.has(sql)) this.#statements.set(sql, this.#db.prepare(sql));
    if (sql.startsWith("INSERT INTO mail"))
      this.#uncommitted.push(() => this.onStore(values[2], values[7]));
    if (sql.startsWith("REPLACE INTO members") && values[12] && values[11])
      this.#uncommitted.push(() => this.#sawFront(values[2], values[11], values[12]));
    if (sql.startsWith("INSERT INTO entries")) this.#uncommitted.push(() => this.onPublish(values));
    this.dropped ||= sql.startsWith("DELETE FROM feeds");
    return this.#statements.get(sql).all(...values);
  };

  /** The object's end of a socket. `queued` gives the bytes that are still on their way. */
  accept(send, close, queued = () => 0) {
    const server = this;
    let attachment = null;
    const socket = {
      send,
      close: (code) => this.sockets.delete(socket) && close(code),
      get bufferedAmount() {
        return queued() * server.inflation;
      },
      serializeAttachment: (value) => {
        attachment = structuredClone(value);
      },
      deserializeAttachment: () => structuredClone(attachment),
    };
    this.sockets.add(socket);
    return socket;
  }

  /** The platform does not hibernate an object that has a timer, as one between two polls has. */
  hibernate() {
    const attachments = [...this.sockets].map((socket) => socket.deserializeAttachment());
    const parked = attachments.filter((attachment) => attachment?.poll);
    if (attachments.some((attachment) => attachment?.backlogged)) return;
    if (this.#code.polled(this.#board) === parked.length) this.#wake();
  }

  /** Today's code takes over at once, with the sockets and the storage as they are. */
  deploy() {
    this.#code = TODAY;
    this.#wake();
  }

  rollBack() {
    this.#code = RELEASED;
    this.#wake();
  }

  /** Drops every socket without a word to the object, and stays down for a while. */
  crash(downMs, { wipe = false } = {}) {
    for (const socket of this.sockets) socket.close(1006);
    if (wipe) this.#wipe();
    this.#wake();
    this.up = false;
    clearTimeout(this.restart);
    this.restart = this.#world.after(downMs, () => {
      this.up = true;
    });
  }

  /** One of the next few writes throws. */
  failWrite(skipped) {
    this.beforeWrite = () => {
      if (skipped-- > 0) return;
      this.beforeWrite = () => {};
      throw new Error(SPENT);
    };
  }

  hasTable = (name) =>
    this.query("SELECT 1 FROM sqlite_master WHERE name = ? AND type = 'table'", name).length > 0;

  /** The charge of all mail, as the tables have it. */
  mailBytes() {
    const total = (table, sql) => (this.hasTable(table) ? this.query(sql)[0].bytes : 0);
    const fronts = "SELECT TOTAL(more ->> '$.holding.front.charge') AS bytes FROM members";
    const logs = total("mail", "SELECT TOTAL(charge) AS bytes FROM mail");
    return logs + (this.released ? 0 : total("members", fronts));
  }

  hasMail() {
    return Number(this.mailBytes() > 0);
  }

  close() {
    this.#db.close();
  }

  /** A member's row is written again and again with the same batch at its front. */
  #sawFront(life, batch, more) {
    const { first, last } = JSON.parse(more).holding.front;
    if (last <= this.#fronts.get(life)) return;
    this.#fronts.set(life, last);
    this.onStore(first, batch);
  }

  #open() {
    this.#db = new DatabaseSync(":memory:");
    this.#statements = new Map();
  }

  #wipe() {
    this.close();
    this.#open();
    clearTimeout(this.#alarm);
    this.#fronts.clear();
    this.epoch++;
  }

  #transaction(work) {
    this.query("SAVEPOINT work");
    this.#uncommitted = [];
    try {
      const result = work();
      for (const tell of this.#uncommitted) tell();
      return result;
    } catch (error) {
      this.query("ROLLBACK TO work");
      throw error;
    } finally {
      this.query("RELEASE work");
    }
  }

  #setAlarm(time) {
    clearTimeout(this.#alarm);
    this.#alarm = this.#world.after(time - this.#world.now, () => {
      try {
        if (!this.enter(this.#code.tidy)) return;
      } catch (error) {
        if (error.message !== SPENT) throw error;
        return this.#setAlarm(this.#world.now + 2000);
      }
      this.#wipe();
      this.#wake();
    });
  }

  #wake() {
    // The timers of an object that is gone never run.
    if (this.#instance) this.#instance.gone = true;
    this.#instance = { gone: false };
    const host = {
      now: () => this.#world.now,
      query: this.query,
      transaction: (work) => this.#transaction(work),
      size: () => 4096 * this.query("PRAGMA page_count")[0].page_count,
      setAlarm: (time) => this.#setAlarm(time),
    };
    const { RoomRules, Switchboard } = this.#code;
    this.#board = new Switchboard(new RoomRules(host, this.#limits), {
      getWebSockets: () => [...this.sockets],
      getWebSocketAutoResponseTimestamp: ({ pingedAt }) => (pingedAt ? new Date(pingedAt) : null),
      abort: () => this.crash(0),
    });
  }
}
