// Times on bad networks, held to on the simulation's clock.
import { describe, expect, test } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { Memory } from "../../durable-objects/connection/memory.ts";
import { SendQueue } from "../../durable-objects/connection/send-queue.ts";
import { Meter } from "../../durable-objects/log/meter.ts";
import { collect, range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { ON_HTTP, ON_SOCKETS } from "./middleboxes.ts";
import { Network } from "./network.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

const MiB = 1 << 20;
const SLOW = { bytesPerMs: 10.24, latencyMs: 100, queueBytes: Infinity };

async function join(world, server, id, { link, middlebox = {}, ...options } = {}) {
  const network = Object.assign(new Network(world, server), { middlebox });
  for (const way of [network.up, network.down]) Object.assign(way, link);
  const { WebSocket, fetch } = network;
  const joining = joinRoom(newPageUrl(), "room", {
    id,
    WebSocket,
    fetch,
    timeoutMs: 60_000,
    ...options,
  });
  const end = { network };
  joining.then((room) =>
    Object.assign(end, { room, got: collect(room.onMessage), downs: collect(room.onDown) }),
  );
  await world.advance(60_000, () => end.room);
  return end;
}

/** The ms until `done` holds. */
async function timeUntil(world, done) {
  const start = world.now;
  await world.advance(900_000, done);
  return world.now - start;
}

describe.for([{}, { WebSocket: null }])("with %j", (via) => {
  test.for(["up", "down"])(
    "1 MiB goes %s at 10 KiB/s in its own time, and a silent peer is noticed meanwhile",
    (way) =>
      inWorld(1, async (world) => {
        const server = new SimulatedServer(world, {});
        const slow = await join(world, server, "slow", { link: SLOW, ...via });
        const [fast, silent] = [
          await join(world, server, "fast"),
          await join(world, server, "silent"),
        ];
        await world.advance(1000);
        const events = collect(slow.room.onPresence);
        const [from, to] = way === "up" ? [slow, fast] : [fast, slow];
        from.room.send(to.room.id, new Uint8Array(MiB));
        silent.network.online = false;
        silent.network.cut({ tellClient: false, tellServer: false });
        const noticed = await timeUntil(world, () => events.length);
        expect(noticed).toBeLessThanOrEqual(25_000);
        expect(noticed + (await timeUntil(world, () => to.got.length))).toBeLessThan(125_000);
        expect([slow.downs, events.map(({ id }) => id)]).toEqual([[], ["silent"]]);
      }),
  );

  test("a link that was fast a while ago is not taken for fast still", () =>
    inWorld(1, async (world) => {
      const a = await join(world, new SimulatedServer(world, {}), "a", via);
      for (const _ of range(8)) a.room.send("a", new Uint8Array(MiB));
      expect(await timeUntil(world, () => a.got.length === 8)).toBeLessThan(3000);
      await world.advance(5000);
      for (const way of [a.network.up, a.network.down]) Object.assign(way, SLOW);
      a.room.send("a", new Uint8Array(MiB));
      await timeUntil(world, () => a.got.length === 9);
      expect([a.got.length, a.downs]).toEqual([9, []]);
    }));

  test.for(["up", "down"])("with an object of version 0.2, it still gets %s", (way) =>
    inWorld(1, async (world) => {
      const server = new SimulatedServer(world, {}, "0.2");
      const slow = await join(world, server, "slow", {
        link: { ...SLOW, bytesPerMs: 32 },
        ...via,
      });
      const fast = await join(world, server, "fast");
      fast.room.onPresence(() => {});
      const [from, to] = way === "up" ? [slow, fast] : [fast, slow];
      from.room.send(to.room.id, new Uint8Array(MiB / 2));
      expect(await timeUntil(world, () => to.got.length)).toBeLessThan(300_000);
    }),
  );
});

test.for(Object.entries({ ...ON_SOCKETS, ...ON_HTTP }))(
  "behind a middlebox that %s, mail drains within a minute, and what works is kept",
  ([, middlebox]) =>
    inWorld(1, async (world) => {
      const a = await join(world, new SimulatedServer(world, {}), "a", { middlebox });
      for (const _ of range(60)) a.room.send("a", new Uint8Array(1000));
      expect(await timeUntil(world, () => a.got.length === 60)).toBeLessThan(60_000);
      await world.advance(30_000);
      const downs = a.downs.length;
      await world.advance(3_600_000);
      expect([a.downs.length, a.room.isConnected]).toEqual([downs, true]);
    }),
);

test("a move from HTTP to a socket is no outage", () =>
  inWorld(1, async (world) => {
    const middlebox = ON_SOCKETS["refuses upgrades"];
    const a = await join(world, new SimulatedServer(world, {}), "a", { middlebox });
    expect(a.room.transport).toBe("http");
    a.network.middlebox = {};
    await world.advance(600_000);
    expect([a.room.transport, a.downs]).toEqual(["websocket", []]);
  }));

test("a link whose upgrades take five seconds keeps to a socket", () =>
  inWorld(1, async (world) => {
    const a = await join(world, new SimulatedServer(world, {}), "a", { link: { latencyMs: 2500 } });
    await world.advance(600_000);
    expect([a.room.transport, a.downs.length]).toEqual(["websocket", 0]);
  }));

test("forty members that each upload and download 1 MiB at once take turns, and none is dropped", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const ends = [];
    for (const n of range(40))
      ends.push(await join(world, server, `${n}`, { link: { bytesPerMs: 500 } }));
    for (const { room } of ends) room.send(room.id, new Uint8Array(MiB));
    expect(await timeUntil(world, () => ends.every(({ got }) => got.length))).toBeLessThan(30_000);
    expect(ends.flatMap(({ downs }) => downs)).toEqual([]);
  }));

test.for([
  ["never read", Infinity, 1],
  ["take 100 s for each MiB", 100_000, 0],
])(
  "sockets that $0, and fill the runtime's queues, restart the object $2 times",
  ([, ms, restarts]) =>
    inWorld(1, async (world) => {
      const aborts = [];
      const memory = new Memory({ id: "a", abort: () => aborts.push(world.now) }, () => world.now);
      const queue = (drainMs) => {
        let held = 0;
        const send = ({ length }) => {
          held += length;
          if (drainMs < Infinity) world.after(drainMs, () => (held -= length));
        };
        const events = { onBusy() {}, onSpace() {}, onOverrun: () => made.close() };
        const made = new SendQueue({ send, buffered: () => held }, memory, new Meter(), events);
        return made;
      };
      const large = new Uint8Array(MiB);
      for (const _ of range(25)) queue(ms).write({ data: large });
      // Small frames that get through show nothing about the jam.
      const chatty = queue(10);
      for (const _ of range(28)) {
        for (const _ of range(3)) chatty.write({ data: new Uint8Array(5000) });
        await world.advance(5000, () => aborts.length);
        if (aborts.length) break;
      }
      expect(aborts).toHaveLength(restarts);
    }),
);

describe("on a slow link", () => {
  const inRoom = (run) => () =>
    inWorld(1, async (world) => {
      const server = new SimulatedServer(world, {});
      await run(world, (id, how) => join(world, server, id, how));
    });

  test(
    "more live messages than it carries do not starve mail",
    inRoom(async (world, enter) => {
      const [slow, fast] = [await enter("slow", { link: SLOW }), await enter("fast")];
      setInterval(() => fast.room.broadcast(new Uint8Array(1200)), 100);
      await world.advance(30_000);
      fast.room.send("slow", "mail");
      expect(await timeUntil(world, () => slow.got.includes("mail"))).toBeLessThan(15_000);
    }),
  );

  test.for(["upload", "download"])("members who wait their turn to %s stay connected", (way) =>
    inRoom(async (world, enter) => {
      const fast = await enter("fast");
      const ends = [];
      for (const i of range(32)) ends.push(await enter(`slow${i}`, { link: SLOW }));
      for (const end of ends) {
        if (way === "upload") end.room.send("fast", new Uint8Array(MiB));
        else fast.room.send(end.room.id, new Uint8Array(MiB));
      }
      const arrived = () => [fast, ...ends].flatMap(({ got }) => got).length;
      await timeUntil(world, () => arrived() === 32);
      expect(arrived()).toBe(32);
      expect([fast, ...ends].flatMap(({ downs }) => downs)).toEqual([]);
    })(),
  );

  test.for(["upload", "download"])("members who %s hold up no quicker link", (way) =>
    inRoom(async (world, enter) => {
      const [a, b] = [await enter("a"), await enter("b", { link: { bytesPerMs: 1000 } })];
      const ends = [];
      for (const i of range(14)) ends.push(await enter(`slow${i}`, { link: SLOW }));
      for (const { room } of ends) {
        if (way === "upload") room.send("nobody", new Uint8Array(MiB));
        else a.room.send(room.id, new Uint8Array(MiB));
      }
      for (const [n, ms] of [5000, 60_000].entries()) {
        await world.advance(ms);
        b.room.send("b", new Uint8Array(MiB));
        expect(await timeUntil(world, () => b.got.length > n)).toBeLessThan(3000);
      }
    })(),
  );

  test.for([30_000, 60_000])("large mail passes a proxy that ends sockets at %i ms", (lifeMs) =>
    inRoom(async (world, enter) => {
      const slow = await enter("slow", { link: SLOW, middlebox: { lifeMs } });
      (await enter("fast")).room.send("slow", new Uint8Array(MiB));
      expect(await timeUntil(world, () => slow.got.length)).toBeLessThan(3 * lifeMs + 150_000);
    })(),
  );

  test(
    "which was fast once, small talk does not keep that belief alive",
    inRoom(async (world, enter) => {
      const [a, b] = [await enter("a"), await enter("b")];
      for (const _ of range(8)) a.room.send("b", new Uint8Array(MiB));
      setInterval(() => a.room.broadcast("cursor"), 1000);
      await world.advance(60_000);
      for (const way of [a.network.up, a.network.down]) Object.assign(way, SLOW);
      await world.advance(60_000);
      a.room.send("b", new Uint8Array(MiB).fill(7));
      expect(await timeUntil(world, () => b.got.some(([first]) => first === 7))).toBeLessThan(
        120_000,
      );
      expect(a.downs).toEqual([]);
    }),
  );

  test(
    "steady mail is a sign of life",
    inRoom(async (world, enter) => {
      const [slow, fast] = [await enter("slow", { link: SLOW }), await enter("fast")];
      for (const _ of range(40)) {
        fast.room.send("slow", new Uint8Array(30_000));
        await world.advance(100);
      }
      await timeUntil(world, () => slow.got.length === 40);
      expect([slow.got.length, slow.downs]).toEqual([40, []]);
    }),
  );
});
