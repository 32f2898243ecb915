// Round trips on a fast link that is far from the server, counted on the simulation's clock.
import { expect, test } from "vitest";
import { openFeed, openRoom } from "../../client/index.ts";
import { follow } from "../feeds/support.ts";
import { collect, range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { Network } from "./network.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

const ROUND_TRIP_MS = 80;
/** The most that the simulated link adds, there and back. */
const JITTER_MS = 60;

/** `open(id)` gives a room at once, and `trips(done)` the whole round trips until `done` holds. */
const atDistance = (work) =>
  inWorld(1, (world) => {
    const server = new SimulatedServer(world, {});
    function open(id) {
      const network = new Network(world, server);
      for (const way of [network.up, network.down])
        Object.assign(way, {
          bytesPerMs: 100_000,
          latencyMs: ROUND_TRIP_MS / 2,
          queueBytes: Infinity,
        });
      const { WebSocket, fetch } = network;
      return openRoom(newPageUrl(), "room", { id, WebSocket, fetch });
    }
    async function trips(done) {
      const start = world.now;
      await world.advance(60_000, done);
      return Math.floor((world.now - start) / ROUND_TRIP_MS);
    }
    return work({ world, open, trips });
  });

test("at 50 messages a second, none waits for another", () =>
  atDistance(async ({ world, open }) => {
    const [a, b] = [open("a"), open("b")];
    const times = [];
    b.onMessage((sentAt) => void times.push(world.now - sentAt));
    await world.advance(1000);
    for (const _ of range(100)) {
      a.send("b", world.now);
      await world.advance(20);
    }
    await world.advance(1000);
    expect([times.length, Math.max(...times) <= ROUND_TRIP_MS + JITTER_MS]).toEqual([100, true]);
  }));

test("what a link has shown is kept across a pause", () =>
  atDistance(async ({ world, open, trips }) => {
    const [a, b] = [open("a"), open("b")];
    const got = collect(b.onMessage);
    const counts = [];
    for (const n of [1, 2]) {
      await world.advance(3000);
      a.send("b", new Uint8Array(1e6));
      counts.push(await trips(() => got.length === n));
    }
    expect([counts[0] > 2, counts[1]]).toEqual([true, 1]);
  }));

test("the start of a burst on a new link is passed on before the rest is up", () =>
  atDistance(async ({ world, open, trips }) => {
    const [a, b] = [open("a"), open("b")];
    const got = collect(b.onMessage);
    await world.advance(1000);
    for (const _ of range(5000)) a.send("b", "x".repeat(256));
    expect(await trips(() => got.length)).toBe(1);
  }));

test("what is sent and subscribed before the welcome costs no round trip", () =>
  atDistance(async ({ world, open, trips }) => {
    const host = open("host");
    const got = collect(host.onMessage);
    for (const n of range(60)) openFeed(host).publish(n);
    await world.advance(1000);
    const room = open("a");
    const { events } = follow(openFeed(room), { last: 50 });
    room.send("host", "early");
    await trips(() => room.isConnected);
    expect(await trips(() => events.length === 50 && got.length)).toBe(0);
    expect([events, got]).toEqual([range(50, 10), ["early"]]);
  }));
