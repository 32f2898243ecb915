// The room's real switchboard and rules on real SQLite, with the platform's part played here.
import { DatabaseSync } from "node:sqlite";
import { RoomRules } from "../../durable-objects/room/rules.ts";
import { readLimits } from "../../durable-objects/settings.ts";
import { Switchboard } from "../../durable-objects/switchboard.ts";

export class SimulatedServer {
  sockets = new Set();
  /** How many times the room has been wiped. */
  epoch = 0;
  up = true;
  /** Called with the values of each row that goes into the mail table. */
  onStore = () => {};
  #world;
  #limits;
  #db;
  #statements;
  #alarm;

  constructor(world, variables) {
    this.#world = world;
    this.#limits = readLimits(variables);
    this.#open();
    this.#wake();
  }

  query = (sql, ...values) => {
    if (!this.#statements.has(sql)) this.#statements.set(sql, this.#db.prepare(sql));
    if (sql.startsWith("INSERT INTO mail")) this.onStore(values);
    return this.#statements.get(sql).all(...values);
  };

  /** The object's end of a socket. */
  accept(send, close) {
    let attachment = null;
    const socket = {
      send,
      close: (code) => this.sockets.delete(socket) && close(code),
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
    const parked = [...this.sockets].filter((socket) => socket.deserializeAttachment()?.poll);
    if (this.board.polling.connections().length === parked.length) this.#wake();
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

  hasMail() {
    const exists = this.query("SELECT 1 FROM sqlite_master WHERE name = 'mail'").length;
    return exists && this.query("SELECT 1 FROM mail LIMIT 1").length;
  }

  close() {
    this.#db.close();
  }

  #open() {
    this.#db = new DatabaseSync(":memory:");
    this.#statements = new Map();
  }

  #wipe() {
    this.close();
    this.#open();
    clearTimeout(this.#alarm);
    this.epoch++;
  }

  #wake() {
    // A timer of an object that has crashed must not reach the storage of its successor.
    const instance = {};
    this.instance = instance;
    const host = {
      now: () => this.#world.now,
      query: (...args) => (instance === this.instance ? this.query(...args) : []),
      transaction: (work) => {
        this.query("SAVEPOINT work");
        work();
        this.query("RELEASE work");
      },
      setAlarm: (time) => {
        clearTimeout(this.#alarm);
        this.#alarm = this.#world.after(time - this.#world.now, () => {
          if (!this.board.rules.tidy()) return;
          this.#wipe();
          this.#wake();
        });
      },
    };
    this.board = new Switchboard(new RoomRules(host, this.#limits), {
      getWebSockets: () => [...this.sockets],
      getWebSocketAutoResponseTimestamp: ({ pingedAt }) => (pingedAt ? new Date(pingedAt) : null),
    });
  }
}
