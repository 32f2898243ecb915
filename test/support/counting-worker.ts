// The real Worker, with the runtime's own counters read out at /counters?object=<name>.
// Counters live in the isolate, so reading them wakes no object, and hibernation does not reset them.
import worker, { Room as RealRoom } from "../../worker/index.ts";

export * from "../../worker/index.ts";

const counters = new Map();

function countersOf(name) {
  const zero = { wakes: 0, requests: 0, frames: 0, rowsRead: 0, rowsWritten: 0 };
  if (!counters.has(name)) counters.set(name, zero);
  return counters.get(name);
}

function watchStorage({ storage }, count) {
  const exec = storage.sql.exec.bind(storage.sql);
  storage.sql.exec = (...args) => {
    const cursor = exec(...args);
    const rows = cursor.toArray();
    count.rowsRead += cursor.rowsRead;
    count.rowsWritten += cursor.rowsWritten;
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
    countersOf(this.ctx.id.name).requests++;
    return super.fetch(request);
  }

  alarm() {
    countersOf(this.ctx.id.name).requests++;
    return super.alarm();
  }

  webSocketMessage(socket, data) {
    countersOf(this.ctx.id.name).frames++;
    return super.webSocketMessage(socket, data);
  }

  // Counted as a request, the dearer reading of the price list.
  webSocketClose(socket, code) {
    countersOf(this.ctx.id.name).requests++;
    return super.webSocketClose(socket, code);
  }
}

export default {
  fetch(request, env, ctx) {
    const url = new URL(request.url);
    if (url.pathname !== "/counters") return worker.fetch(request, env, ctx);
    return Response.json(countersOf(url.searchParams.get("object")));
  },
};
