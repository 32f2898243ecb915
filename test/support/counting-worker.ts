// The real Worker, with the runtime's own counters read out at /counters?object=<name>.
// The name "worker" has the requests of the front Worker.
// Counters live in the isolate, so reading them wakes no object, and hibernation does not reset them.
import worker, { Room as RealRoom } from "../../worker/index.ts";

export * from "../../worker/index.ts";

const counters = new Map();

function countersOf(name) {
  const zero = {
    wakes: 0,
    requests: 0,
    calls: 0,
    frames: 0,
    rowsRead: 0,
    rowsWritten: 0,
    bytesWritten: 0,
    bytesRead: 0,
    mostQueued: 0,
  };
  if (!counters.has(name)) counters.set(name, zero);
  return counters.get(name);
}

const sizeOf = (values) =>
  values.reduce((sum, value) => sum + (value?.byteLength ?? `${value}`.length), 0);

/** Set at /fail?where=storage|stub&message=…: the platform throws this, until it is set again. */
let failure = {};

function watchStorage({ storage }, count) {
  const exec = storage.sql.exec.bind(storage.sql);
  storage.sql.exec = (...args) => {
    const writes = !args[0].startsWith("SELECT");
    if (writes && failure.where === "storage") throw new Error(failure.message);
    const cursor = exec(...args);
    const rows = cursor.toArray();
    count.rowsRead += cursor.rowsRead;
    count.rowsWritten += cursor.rowsWritten;
    count.bytesWritten += writes ? sizeOf(args.slice(1)) : 0;
    count.bytesRead += sizeOf(rows.flatMap(Object.values));
    return { toArray: () => rows };
  };
  const setAlarm = storage.setAlarm.bind(storage);
  storage.setAlarm = (time) => {
    count.rowsWritten++;
    return setAlarm(time);
  };
}

export class Room extends RealRoom {
  constructor(ctx, env) {
    const count = countersOf(ctx.id.name);
    count.wakes++;
    watchStorage(ctx, count);
    super(ctx, env);
  }

  fetch(request) {
    this.#called();
    return super.fetch(request);
  }

  openSession(...args) {
    this.#called();
    return super.openSession(...args);
  }

  upload(...args) {
    this.#called();
    return super.upload(...args);
  }

  ask(...args) {
    this.#called();
    return super.ask(...args);
  }

  /** Tests ask for these to see how far the room has come, which is no part of what they count. */
  statistics() {
    const count = countersOf(this.ctx.id.name);
    const { rowsRead } = count;
    const statistics = super.statistics();
    Object.assign(count, { rowsRead });
    return statistics;
  }

  /** Each call from the Worker is billed as a request. */
  #called() {
    const count = countersOf(this.ctx.id.name);
    count.calls++;
    count.requests++;
  }

  alarm() {
    countersOf(this.ctx.id.name).requests++;
    return super.alarm();
  }

  webSocketMessage(socket, data) {
    countersOf(this.ctx.id.name).frames++;
    const result = super.webSocketMessage(socket, data);
    if (data.length > 100_000 || data.byteLength > 100_000) this.#measureQueues();
    return result;
  }

  #measureQueues() {
    const count = countersOf(this.ctx.id.name);
    const queued = this.ctx.getWebSockets().reduce((sum, each) => sum + each.bufferedAmount, 0);
    count.mostQueued = Math.max(count.mostQueued, queued);
  }

  // Counted as a request, the dearer reading of the price list.
  webSocketClose(socket, code) {
    countersOf(this.ctx.id.name).requests++;
    return super.webSocketClose(socket, code);
  }
}

function withFailure(env) {
  if (failure.where !== "stub") return env;
  const error = Object.assign(new Error(failure.message), { overloaded: !!failure.overloaded });
  const getByName = () => new Proxy({}, { get: () => () => Promise.reject(error) });
  return { ...env, SIGNALBOX_ROOMS: { getByName }, SIGNALBOX_SLOTS: { getByName } };
}

export default {
  fetch(request, env, ctx) {
    const url = new URL(request.url);
    const query = Object.fromEntries(url.searchParams);
    if (url.pathname === "/counters") return Response.json(countersOf(query.object));
    if (!url.pathname.startsWith("/v1/admin/")) countersOf("worker").requests++;
    if (url.pathname !== "/fail") return worker.fetch(request, withFailure(env), ctx);
    failure = query;
    return new Response();
  },
};
