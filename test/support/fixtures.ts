// `test`, with fixtures that start servers and clients and close them again.
import { test as base, vi } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { startProxy } from "./proxy.ts";
import { startServer } from "./server.ts";

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));
/** On a busy machine an upgrade may look stalled, so a room may begin over HTTP and then move. */
export const untilOnSocket = (room) =>
  vi.waitUntil(() => room.isConnected && room.transport === "websocket", { timeout: 60_000 });
export const range = (length, from = 0) => Array.from({ length }, (_, i) => from + i);
export { SECRET } from "./server.ts";

/** With these variables, and for the clients that `join` gives, heartbeats and leases take half as long. */
export const QUICK = { SIGNALBOX_TIME_SCALE: 0.5 };
export const scaled = (ms) => ms * QUICK.SIGNALBOX_TIME_SCALE;

/** A fixture that the tests of a file share. */
export const forFile = (start) => [
  // biome-ignore lint/correctness/noEmptyPattern: vitest reads a fixture's needs from this pattern.
  async ({}, use) => {
    const thing = await start();
    await use(thing);
    await (thing.dispose ?? thing.close)();
  },
  { scope: "file" },
];

/** Collects the first argument of each event. */
export function collect(subscribe) {
  const items = [];
  subscribe((item) => void items.push(item));
  return items;
}

/** The error that `work` throws or rejects with. */
export async function failureOf(work) {
  try {
    await (typeof work === "function" ? work() : work);
  } catch (error) {
    return error;
  }
  throw new Error("It did not fail");
}

/** What `work` adds to the counters of a room. */
export async function costOf(server, room, work) {
  const before = await server.counters(`room:${room}`);
  await work();
  const after = await server.counters(`room:${room}`);
  return Object.fromEntries(Object.keys(after).map((key) => [key, after[key] - before[key]]));
}

export const test = base.extend({
  /** Has something closed when the test ends, latest first. */
  own: async ({ task: _ }, use) => {
    const things = [];
    await use((thing) => {
      things.push(thing);
      return thing;
    });
    for (const thing of things.reverse()) await (thing.dispose ? thing.dispose() : thing.close());
  },
  server: forFile(() => startServer()),
  quick: forFile(() => startServer(QUICK)),
  /** Starts a server for this test alone. */
  serve: ({ own }, use) => use(async (...args) => own(await startServer(...args))),
  proxyTo: ({ own }, use) =>
    use(async (server) =>
      Object.assign(own(await startProxy(server.port)), { timeScale: server.timeScale }),
    ),
  /** A room name for this test alone. */
  lobby: ({ task: _ }, use) => use(crypto.randomUUID()),
  /** Joins that room, and records its errors. `at` is a server or a proxy. */
  join: ({ own, lobby }, use) =>
    use(async (at, id, options) => {
      const room = own(await joinRoom(at.url, lobby, { id, timeScale: at.timeScale, ...options }));
      Object.assign(room, { errors: collect(room.onError) });
      const socketsPass = options?.WebSocket === undefined && (at.upgrades ?? "pass") === "pass";
      if (socketsPass && room.transport === "http") await untilOnSocket(room);
      return room;
    }),
});
