import { describe, expect } from "vitest";
import { getPresence } from "../../client/index.ts";
import { collect, range, scaled, sleep, test } from "../support/fixtures.ts";

test.for([{}, { WebSocket: null }])(
  "a snapshot, then join, update and leave (%j)",
  async (via, { server, join, lobby }) => {
    const before = Date.now();
    const a = await join(server, "a", { meta: { key: new Uint8Array([1]) }, ...via });
    const events = collect(a.onPresence);
    const b = await join(server, "b", { meta: "first", ...via });
    expect([...b.peers]).toEqual([
      ["a", { meta: { key: new Uint8Array([1]) }, lastSeen: expect.any(Number) }],
    ]);
    b.setMeta("second");
    await expect.poll(() => a.peers.get("b")?.meta).toBe("second");
    b.close();
    await expect
      .poll(() => events.map(({ type, id, meta }) => `${type} ${id} ${meta}`))
      .toEqual(["join b first", "update b second", "leave b second"]);
    expect(events[2].lastSeen).toBeGreaterThanOrEqual(before);
    expect(await getPresence(server.url, lobby)).toEqual([
      { id: "a", meta: { key: new Uint8Array([1]) }, online: true, lastSeen: expect.any(Number) },
      { id: "b", meta: "second", online: false, lastSeen: events[2].lastSeen },
    ]);
  },
);

test("asking about a room that nobody has used stores nothing", async ({ server, lobby }) => {
  expect(await getPresence(server.url, lobby)).toEqual([]);
  expect((await server.counters(`room:${lobby}`)).rowsWritten).toBe(0);
});

test("presence, numbering and meta are right after an eviction and a restart", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve();
  const [a, b, c] = await Promise.all(["a", "b", "c"].map((id) => join(server, id)));
  const numbers = [];
  b.onMessage((_data, { seq }) => numbers.push(seq));
  await expect.poll(() => a.peers.size).toBe(2);
  c.close();
  await expect.poll(() => [...a.peers.keys()]).toEqual(["b"]);
  const events = collect(a.onPresence);
  for (const [i, disturb] of [
    () => server.evict(`room:${lobby}`),
    () => server.restart(),
  ].entries()) {
    await a.send("b", "before");
    await disturb();
    b.setMeta(i);
    await a.send("b", "after");
    await expect.poll(() => a.peers.get("b").meta).toBe(i);
    const roll = (await getPresence(server.url, lobby)).map(({ id, online }) => `${id} ${online}`);
    expect(roll.sort()).toEqual(["a true", "b true", "c false"]);
  }
  await expect.poll(() => numbers).toEqual([1, 2, 3, 4]);
  expect(events.map(({ type }) => type)).toEqual(["update", "update"]);
});

// These wait for real leases, so they wait together.
describe.concurrent("in real time", () => {
  test.for([{}, { WebSocket: null }])(
    "an idle room hibernates and writes no rows (%j)",
    { timeout: 150_000 },
    async (via, { server, join, lobby, expect }) => {
      const [a, b] = [await join(server, "a", via), await join(server, "b", via)];
      // This ends the poll of b alone. Polls that each lasted 18 s would then wake the room every 9 s.
      await sleep(9000);
      await new Promise((heard) => b.onMessage(heard) && a.send("b", 0, { live: true }));
      const [events, downs] = [collect(a.onPresence), collect(b.onDown)];
      const before = await server.counters(`room:${lobby}`);
      // Only a poll or the prompt of a sweep can wake it, and a wake shows that it had hibernated.
      // Two of them span more than a lease, in which anything periodic would have written.
      await expect
        .poll(async () => (await server.counters(`room:${lobby}`)).wakes, {
          timeout: 120_000,
          interval: 1000,
        })
        .toBeGreaterThan(before.wakes + 1);
      expect((await server.counters(`room:${lobby}`)).rowsWritten).toBe(before.rowsWritten);
      const got = collect(b.onMessage);
      await a.send("b", "awake");
      await expect.poll(() => got).toEqual(["awake"]);
      expect([events, downs]).toEqual([[], []]);
    },
  );

  test("heartbeats alone never wake the room", async ({ server, join, lobby, expect }) => {
    const [a] = [await join(server, "a"), await join(server, "b")];
    const before = await server.counters(`room:${lobby}`);
    await sleep(24_000);
    expect(await server.counters(`room:${lobby}`)).toEqual(before);
    expect((await getPresence(server.url, lobby)).map(({ online }) => online)).toEqual([
      true,
      true,
    ]);
    expect([(await server.counters(`room:${lobby}`)).wakes, a.isConnected]).toEqual([2, true]);
  });

  // The 25 s themselves are held to in the simulation, on its clock.
  test.for([{}, { WebSocket: null }])(
    "a peer whose packets vanish leaves (%j)",
    async (via, { quick: server, proxyTo, join, expect }) => {
      const proxy = await proxyTo(server);
      const events = collect((await join(server, "a")).onPresence);
      await join(proxy, "b", via);
      proxy.swallowing = true;
      proxy.swallow();
      await expect
        .poll(() => events.map(({ type }) => type), { timeout: 60_000 })
        .toEqual(["join", "leave"]);
    },
  );

  test("a reconnect is not a leave and a join", async ({
    quick: server,
    proxyTo,
    join,
    expect,
  }) => {
    const proxy = await proxyTo(server);
    const events = collect((await join(server, "a")).onPresence);
    const ups = collect((await join(proxy, "b")).onUp);
    proxy.cut();
    await expect.poll(() => ups).toHaveLength(1);
    await sleep(scaled(11_000));
    expect(events.map(({ type }) => type)).toEqual(["join"]);
  });

  test("after a restart every roster settles on those who returned", async ({
    serve,
    proxyTo,
    join,
    lobby,
    expect,
  }) => {
    const server = await serve();
    const proxy = await proxyTo(server);
    const rooms = await Promise.all(range(20).map((n) => join(n < 15 ? server : proxy, `m${n}`)));
    await expect.poll(() => rooms.map((room) => room.peers.size)).toEqual(Array(20).fill(19));
    await server.stop();
    await proxy.dispose();
    await server.start();
    const ids = range(15)
      .map((n) => `m${n}`)
      .sort();
    await expect
      .poll(() => rooms.slice(0, 15).map((room) => [room.id, ...room.peers.keys()].sort()))
      .toEqual(Array(15).fill(ids));
    expect((await getPresence(server.url, lobby)).filter(({ online }) => online)).toHaveLength(15);
  });
});
