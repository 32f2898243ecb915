// A room's real object, of any version, behind today's Worker. The platform's part is played here.
import { toUtf8 } from "../../protocol/bytes.ts";
import { RoomStub } from "../../worker/room-stub.ts";
import { installRuntime, ROOMS } from "./platform.ts";
import { Storage } from "./storage.ts";

export const SPENT = "Exceeded allowed rows written in Durable Objects free tier.";

export class SimulatedServer {
  storage = new Storage();
  /** What the Worker calls. */
  room = new RoomStub(() => this.#stub, "an address");
  /** How many times the room has been wiped, and how often its alarm has run. */
  wipes = 0;
  alarms = 0;
  /** How many times it has been put back to an earlier copy. */
  restores = 0;
  up = true;
  /** Each byte that a socket has queued counts as this many, so that small histories meet the budget. */
  inflation = 1;
  #world;
  #variables;
  #hooks;
  #sockets = new Set();
  #alarm;
  /** Owns the object's timers. */
  #instance;
  #object;

  constructor(world, variables, version = "today", hooks = {}) {
    this.#hooks = hooks;
    // A room that keeps its revocations is deleted table by table.
    this.storage.onDropped = () => this.wipes++;
    this.#world = world;
    this.#variables = variables;
    this.version = version;
    installRuntime(world);
    this.#wake();
  }

  #stub = new Proxy(
    {},
    {
      get:
        (_, method) =>
        async (...args) => {
          if (method === "fetch") {
            return this.#call(method, { headers: new Map(Object.entries(args[1].headers)) });
          }
          if (this.#object[method]) return this.#call(method, ...args);
          throw new TypeError(`The RPC receiver does not implement the method "${method}".`);
        },
    },
  );

  message(socket, data) {
    if (!socket.closed) this.#call("webSocketMessage", socket, data);
  }

  closed(socket, code) {
    if (socket && !socket.closed) this.#call("webSocketClose", socket, code);
  }

  /** The platform does not hibernate an object that has a timer. */
  hibernate() {
    if (!this.#world.hasTimers(this.#instance)) this.#wake();
  }

  /** Other code takes over at once, with the sockets and the storage as they are. */
  deploy(version = "today", variables = this.#variables) {
    this.#variables = variables;
    this.version = version;
    this.#wake();
  }

  /** Drops every socket without a word to the object, and stays down for a while. */
  crash(downMs, { wipe = false } = {}) {
    for (const socket of this.#sockets) socket.close(1006);
    if (wipe) this.#wipe();
    this.#wake();
    this.up = false;
    clearTimeout(this.restart);
    this.restart = this.#world.after(downMs, () => {
      this.up = true;
    });
  }

  /** A copy of the room as it is now, such as the platform's own recovery keeps. */
  backUp() {
    return { tables: this.storage.serialize(), alarmAt: this.alarmAt, wipes: this.wipes };
  }

  restore({ tables, alarmAt }, downMs) {
    this.storage.open(tables);
    clearTimeout(this.#alarm);
    if (alarmAt !== null) this.#setAlarm(alarmAt);
    this.restores++;
    this.crash(downMs);
  }

  /** What curl does. Gives the answer's JSON. */
  async plain(request, input) {
    return JSON.parse((await this.room.ask({ dialect: "plain", request, input })).body);
  }

  post = (request, text, more) =>
    this.plain(request, { from: "backend", body: toUtf8(text), contentType: "json", ...more });

  /** One of the next few writes throws. */
  failWrite(skipped) {
    this.storage.beforeWrite = () => {
      if (skipped-- > 0) return;
      this.storage.beforeWrite = () => {};
      throw new Error(SPENT);
    };
  }

  hasMail = () => this.storage.total("mail").bytes > 0;

  get alarmAt() {
    return this.#alarm?.run ? this.#alarm.at : null;
  }

  #call(method, ...args) {
    return this.#world.runAs(this.#instance, () => this.#object[method](...args));
  }

  #wipe() {
    this.storage.open();
    clearTimeout(this.#alarm);
    this.wipes++;
  }

  #setAlarm(time) {
    clearTimeout(this.#alarm);
    this.#alarm = this.#world.after(time - this.#world.now, async () => {
      this.#alarm = undefined;
      this.alarms++;
      try {
        await this.#call("alarm");
      } catch (error) {
        if (error.message !== SPENT) this.#world.faults.push(error);
        if (!this.#alarm) this.#setAlarm(this.#world.now + 2000);
      }
    });
  }

  #wake() {
    // The timers of an object that is gone never run.
    if (this.#instance) this.#instance.gone = true;
    this.#instance = { gone: false };
    const { storage } = this;
    const ctx = {
      id: { name: "room:room", toString: () => "the room" },
      storage: {
        sql: {
          exec(sql, ...values) {
            const rows = storage.exec(sql, values);
            return { toArray: () => rows };
          },
          get databaseSize() {
            return storage.size;
          },
        },
        transactionSync: (work) => storage.transaction(work),
        getAlarm: async () => this.alarmAt,
        setAlarm: async (time) => this.#setAlarm(time),
        deleteAll: async () => this.#wipe(),
      },
      blockConcurrencyWhile: (work) => work(),
      acceptWebSocket: (socket) => this.#sockets.add(socket),
      getWebSockets: () => [...this.#sockets].filter(({ closed }) => !closed),
      setWebSocketAutoResponse() {},
      getWebSocketAutoResponseTimestamp: ({ pingedAt }) => (pingedAt ? new Date(pingedAt) : null),
      abort: () => this.crash(0),
    };
    this.#object = this.#world.runAs(this.#instance, () =>
      Object.assign(new ROOMS[this.version](ctx, this.#variables), this.#hooks),
    );
  }
}
