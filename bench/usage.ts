// What each kind of work uses of the billed meters, by the runtime's own counters.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { joinRoom, openFeed } from "../client/index.ts";
import { enablePush } from "../client/push.ts";
import { HEARTBEAT_MS } from "../protocol/frames.ts";
import { newDevice } from "../test/governance/support.ts";
import { startProxy } from "../test/support/proxy.ts";
import { startServer } from "../test/support/server.ts";
import { expecting, range, texts } from "./measure.ts";

const ADMIN_TOKEN = randomUUID();
const IDLE_MS = 90_000;
const PUSH_PAUSE_MS = 30_000;
const WAIT_MS = 60_000;
const MONTH_MS = 30 * 86_400_000;

const join = (server, room, http, id) =>
  joinRoom(server.url, room, { id, WebSocket: http ? null : undefined });

export const startCountingServer = (vars) => startServer({ ADMIN_TOKEN, ...vars });

/** Resolves when the room's statistics pass `test`. Asking is not among the counted requests. */
export async function untilRoom(server, room, test) {
  const headers = { Authorization: `Bearer ${ADMIN_TOKEN}` };
  const url = `${server.url}/v1/admin/rooms/${room}`;
  const deadline = Date.now() + WAIT_MS;
  for (;;) {
    const stats = await (await fetch(url, { headers })).json();
    if (test(stats)) return;
    if (Date.now() > deadline) throw new Error(`The room stays at ${JSON.stringify(stats)}`);
    await sleep(5);
  }
}

/** The sum of these rooms' meters, and the front Worker's requests for any room. */
export async function metersOf(server, rooms) {
  const all = await Promise.all(rooms.map((room) => server.counters(`room:${room}`)));
  const sum = (meter) => all.reduce((total, counters) => total + counters[meter], 0);
  return {
    worker: (await server.counters("worker")).requests,
    calls: sum("calls"),
    requests: sum("requests"),
    frames: sum("frames"),
    rowsRead: sum("rowsRead"),
    rows: sum("rowsWritten"),
  };
}

export const perUnit = (after, units, before = {}) =>
  Object.fromEntries(
    Object.entries(after).map(([meter, value]) => [meter, (value - (before[meter] ?? 0)) / units]),
  );

/** One message, until it is acknowledged and deleted, where `together` are sent at a time. */
export async function messageUsage(server, { count, together, live, http }) {
  const room = randomUUID();
  const messages = texts(count);
  const [from, to] = await Promise.all(["a", "b"].map((id) => join(server, room, http, id)));
  const { onData, upTo } = expecting(messages);
  to.onMessage(onData);
  const before = await metersOf(server, [room]);
  for (let sent = 0; sent < count; sent += together) {
    for (const message of messages.slice(sent, sent + together)) from.send("b", message, { live });
    await Promise.all([upTo(sent + together), from.flush()]);
    await untilRoom(server, room, ({ mail }) => !mail.messages);
  }
  const usage = perUnit(await metersOf(server, [room]), count, before);
  for (const member of [from, to]) member.close();
  return usage;
}

/** One message of a steady flow that does not wait for its answers, 80 ms from the server. */
export async function pipelinedUsage(server, count) {
  const room = randomUUID();
  const messages = texts(count);
  const proxy = Object.assign(await startProxy(server.port), { latencyMs: 40 });
  const [from, to] = await Promise.all(["a", "b"].map((id) => join(proxy, room, false, id)));
  const { onData, upTo } = expecting(messages);
  to.onMessage(onData);
  const before = await metersOf(server, [room]);
  for (const message of messages) await sleep(20, from.send("b", message));
  await upTo();
  await untilRoom(server, room, ({ mail }) => !mail.messages);
  const usage = perUnit(await metersOf(server, [room]), count, before);
  for (const member of [from, to]) member.close();
  await proxy.dispose();
  return usage;
}

/** One entry, without its later trimming. With a `receiver` it is pushed to one user who is away. */
export async function entryUsage(server, { count, together = 1, receiver }) {
  const room = randomUUID();
  const device = receiver && (await newDevice(receiver));
  if (device) {
    const away = await joinRoom(server.url, room, { user: "away" });
    await enablePush(away, device.subscription, { labels: [""] });
    away.close();
    await untilRoom(server, room, ({ members }) => !members.online);
  }
  const member = await join(server, room, false, "a");
  const feed = openFeed(member);
  async function publish(rounds) {
    for (const _ of range(rounds)) {
      const pushes = device?.requests().length;
      await Promise.all(texts(together).map((text) => feed.publish(text)));
      await untilRoom(server, room, ({ events }) => !events?.webhook.waiting);
      while (device && device.requests().length === pushes) await sleep(5);
      // Until the pause that follows a push is over.
      if (device) await sleep(PUSH_PAUSE_MS * server.timeScale + 100);
    }
  }
  await publish(1);
  const before = await metersOf(server, [room]);
  await publish(count / together);
  const usage = perUnit(await metersOf(server, [room]), count, before);
  member.close();
  return usage;
}

/** One connection for a month, in rooms of two. */
export async function idleUsage(server, { http, watching }) {
  const rooms = range(20).map(() => randomUUID());
  const members = await Promise.all([...rooms, ...rooms].map((room) => join(server, room, http)));
  for (const member of watching ? members : []) member.onPresence(() => {});
  // Lets the polls that the joins have ended be made again.
  await sleep(1000);
  const before = await metersOf(server, rooms);
  await sleep(IDLE_MS);
  const usage = perUnit(
    await metersOf(server, rooms),
    (members.length * IDLE_MS) / MONTH_MS,
    before,
  );
  for (const member of members) member.close();
  // The runtime answers heartbeats without the object, which so cannot count them.
  return http ? usage : { ...usage, frames: usage.frames + MONTH_MS / HEARTBEAT_MS };
}
