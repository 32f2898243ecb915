// The real Worker, which collects its garbage after each large piece of work. workerd leaves tens of
// MB of it lying, where an isolate that is short of memory would collect it.
import { Room as RealRoom } from "../worker/index.ts";

export * from "../worker/index.ts";
export { default } from "../worker/index.ts";

let uncollected = 0;

function count(bytes) {
  uncollected += bytes;
  if (uncollected < 2 << 20) return;
  uncollected = 0;
  gc();
}

// What is sent from the cache of batches is garbage too, though nothing was read for it.
const { send } = WebSocket.prototype;
WebSocket.prototype.send = function (data) {
  count(data.byteLength ?? data.length);
  send.call(this, data);
};

export class Room extends RealRoom {
  constructor(ctx, env) {
    const { sql } = ctx.storage;
    const exec = sql.exec.bind(sql);
    sql.exec = (...args) => {
      const rows = exec(...args).toArray();
      count(rows[0]?.bytes?.byteLength ?? 0);
      return { toArray: () => rows };
    };
    super(ctx, env);
  }

  webSocketMessage(socket, data) {
    count(data.byteLength ?? data.length);
    return super.webSocketMessage(socket, data);
  }
}
