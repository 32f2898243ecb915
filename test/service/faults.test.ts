import { describe, expect } from "vitest";
import { collect, range, sleep, test } from "../support/fixtures.ts";
import { openNative } from "../support/sockets.ts";

const TRANSPORTS = [{}, { WebSocket: null }];

describe.concurrent("through a proxy that breaks", () => {
  test.for(TRANSPORTS)(
    "2,000 messages with 10 cuts on either side arrive once and in order (%j)",
    async (via, { server, proxyTo, join, expect }) => {
      const proxies = [await proxyTo(server), await proxyTo(server)];
      const [a, b] = [await join(proxies[0], "a", via), await join(proxies[1], "b", via)];
      const got = collect(b.onMessage);
      const downs = [a, b].map((room) => collect(room.onDown));
      for (const round of range(20)) {
        const side = round % 2;
        await expect.poll(() => a.isConnected && b.isConnected).toBe(true);
        // Each cut comes while mail and answers are on their way.
        for (const n of range(100, round * 100)) {
          const sent = a.send("b", n);
          if (n % 100 === 40) await sent;
          if (n % 100 === 70) await new Promise(setImmediate).then(proxies[side].cut);
        }
        await expect
          .poll(() => proxies[side].cut() ?? downs[side].length)
          .toBeGreaterThan(round >> 1);
      }
      await a.flush();
      await expect.poll(() => got).toEqual(range(2000));
      expect([a.errors, b.errors]).toEqual([[], []]);
    },
  );

  test.for(TRANSPORTS)(
    "a link that swallows everything is abandoned (%j)",
    async (via, { quick: server, proxyTo, join, expect }) => {
      const proxy = await proxyTo(server);
      const [a, b] = [await join(proxy, "a", via), await join(server, "b")];
      const [toA, toB] = [collect(a.onMessage), collect(b.onMessage)];
      proxy.swallow();
      await Promise.all([a.send("b", "out"), b.send("a", "in")]);
      await expect.poll(() => [toA, toB], { timeout: 80_000 }).toEqual([["in"], ["out"]]);
    },
  );

  test("the answer is lost, the server restarts, and there is one copy", async ({
    serve,
    proxyTo,
    join,
    expect,
  }) => {
    const server = await serve();
    const proxy = await proxyTo(server);
    const [a, b] = [await join(proxy, "a"), await join(server, "b")];
    const got = collect(b.onMessage);
    proxy.loseAnswers();
    const sent = a.send("b", "once");
    await expect.poll(() => got).toEqual(["once"]);
    await server.restart();
    proxy.cut();
    await sent;
    await a.send("b", "end");
    await expect.poll(() => got).toEqual(["once", "end"]);
  });

  test.for(["refuse", "stall"])(
    "HTTP takes over when upgrades %s, and gives way again",
    async (mode, { server, proxyTo, join, expect }) => {
      const proxy = await proxyTo(server);
      proxy.upgrades = mode;
      const b = await join(server, "b");
      const [got, events] = [collect(b.onMessage), collect(b.onPresence)];
      const a = await join(proxy, "a");
      await a.send("b", a.transport);
      proxy.upgrades = "pass";
      await expect.poll(() => a.isConnected && a.transport).toBe("websocket");
      await a.send("b", a.transport);
      await expect.poll(() => got).toEqual(["http", "websocket"]);
      expect(events.map(({ type }) => type)).toEqual(["join"]);
    },
  );
});

test("SIGKILL in the middle of a burst loses and repeats nothing", async ({ serve, join }) => {
  const server = await serve();
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const got = [];
  let killed = null;
  b.onMessage(({ n }) => {
    if (got.push(n) === 1) killed = server.stop();
  });
  const text = "x".repeat(256);
  let sent = 0;
  for (; a.isConnected; await sleep(0))
    if (a.bufferedAmount < 8e6) for (const _ of range(10_000)) a.send("b", { n: sent++, text });
  await killed;
  expect(a.bufferedAmount).toBeGreaterThan(0);
  await server.start();
  await a.flush();
  await expect.poll(() => got.length).toBe(sent);
  expect(got.findIndex((n, i) => n !== i)).toBe(-1);
});

test("a reader that never reads is sent one window, and holds up nobody", async ({
  server,
  proxyTo,
  join,
  lobby,
}) => {
  const proxy = await proxyTo(server);
  const [a, quick] = [await join(server, "a"), await join(server, "quick")];
  const stuck = await join(proxy, "stuck");
  // This one takes its bytes, so they can be counted, but never says that it has.
  const mute = await openNative(server, lobby, { id: "mute" });
  proxy.stopReading();
  const [toQuick, toStuck] = [collect(quick.onMessage), collect(stuck.onMessage)];
  for (const n of range(200))
    for (const to of ["stuck", "mute", "quick"]) a.send(to, new Uint8Array(100_000).fill(n));
  await a.flush();
  await expect.poll(() => toQuick.length).toBe(200);
  expect(mute.of("mail").reduce((sum, { batch }) => sum + batch.length, 0)).toBeLessThan(3 << 20);

  proxy.cut();
  await expect.poll(() => toStuck.map(([n]) => n)).toEqual(range(200));
});

test("live messages do not pile up for a reader that never reads", async ({
  server,
  join,
  lobby,
}) => {
  const a = await join(server, "a");
  const mute = await openNative(server, lobby, { id: "mute" });
  for (const _ of range(24)) a.broadcast(new Uint8Array(1 << 20));
  expect((await mute.closed).reason).toContain("too slowly");
  expect(mute.of("live").length).toBeLessThan(20);
});

test("ten reloads whose closes never arrive leave one member", async ({
  server,
  proxyTo,
  join,
}) => {
  const proxy = await proxyTo(server);
  const a = await join(server, "a");
  const events = collect(a.onPresence);
  for (const _ of range(10)) {
    const b = await join(proxy, "b");
    proxy.swallow();
    b.close();
  }
  const got = collect((await join(proxy, "b")).onMessage);
  const upgrades = proxy.upgradesSeen;
  expect(upgrades).toBeGreaterThanOrEqual(11);
  await a.send("b", "ready");
  await expect.poll(() => got).toEqual(["ready"]);
  expect([proxy.upgradesSeen, [...a.peers.keys()], events.length]).toEqual([upgrades, ["b"], 1]);
});

test("a wipe gives a gap before newer mail, and a restart gives none", async ({ serve, join }) => {
  const server = await serve();
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const events = collect((listener) => [b.onMessage(listener), b.onGap(listener)]);
  await a.send("b", "first");
  await server.restart();
  await a.send("b", "second");
  await expect.poll(() => events).toEqual(["first", "second"]);
  await server.wipe();
  await a.send("b", "third");
  await expect.poll(() => events).toEqual(["first", "second", { reason: "reset" }, "third"]);
  expect(b.deliveredUpTo).toBe(1);
});

test("a gateway's own JSON errors are waited out", async ({ server, join }) => {
  const errors = [
    [503, 503],
    [502, "bad_gateway"],
    [403, 403],
    [429, "slow_down"],
  ];
  const gateway = async (...args) => {
    const [status, code] = errors.shift() ?? [];
    return status ? Response.json({ error: { code } }, { status }) : fetch(...args);
  };
  expect((await join(server, "a", { WebSocket: null, fetch: gateway })).isConnected).toBe(true);
});

test("over HTTP the welcome does not wait for the backlog, which comes a little at a time", async ({
  server,
  join,
}) => {
  const a = await join(server, "a");
  for (const _ of range(30)) await a.send("b", new Uint8Array(100_000));
  const sizes = [];
  const measuring = async (...args) => {
    const response = await fetch(...args);
    sizes.push((await response.clone().arrayBuffer()).byteLength);
    return response;
  };
  const got = collect((await join(server, "b", { WebSocket: null, fetch: measuring })).onMessage);
  await expect.poll(() => got.length).toBe(30);
  expect([sizes[0] < 1000, Math.max(...sizes) < 300_000]).toEqual([true, true]);
});
