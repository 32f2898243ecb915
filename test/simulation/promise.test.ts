import { afterEach, expect, test, vi } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { Delivery } from "../../durable-objects/room/delivery.ts";
import { Mailboxes } from "../../durable-objects/room/mailboxes.ts";
import { range } from "../support/fixtures.ts";
import { inWorld, runHistory } from "./history.ts";
import { Network } from "./network.ts";
import { runPathHistory } from "./paths.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

afterEach(() => vi.restoreAllMocks());

/** The seeds that `npm run simulate` gives to histories of a room. */
const roomSeeds = (first) => range(125, first).filter((seed) => seed % 5);

async function runHistories(seeds, run = runHistory) {
  const results = [];
  for (const seed of seeds) results.push(await run(seed));
  return results;
}

test.for([1, 126, 251])("a hundred histories from seed %i keep the promise", async (first) => {
  const results = await runHistories(roomSeeds(first));
  const total = (key) => results.reduce((sum, result) => sum + result[key], 0);
  expect(total("handled")).toBeGreaterThan(2000);
  expect(total("accepted")).toBeGreaterThan(total("handled"));
  expect(total("wipes")).toBeGreaterThan(0);
});

test("a hundred histories of two peers keep it across every change of path", async () => {
  const results = await runHistories(
    range(100, 1).map((n) => n * 5),
    runPathHistory,
  );
  expect(results.reduce((sum, { pathChanges }) => sum + pathChanges, 0)).toBeGreaterThan(400);
});

test("a seed repeats its history", async () => {
  expect(await runHistories(range(5, 7))).toEqual(await runHistories(range(5, 7)));
});

test("it catches broken repeat detection", async () => {
  const { place } = Mailboxes.prototype;
  vi.spyOn(Mailboxes.prototype, "place").mockImplementation(function (...args) {
    return place.apply(this, args).replace("repeat", "next");
  });
  await expect(runHistories(roomSeeds(1))).rejects.toThrow(/^Seed \d+.*stored twice/s);
});

test("it catches a broken resume cursor", async () => {
  const { resume } = Delivery.prototype;
  vi.spyOn(Delivery.prototype, "resume").mockImplementation(function (member, cursor) {
    const start = resume.call(this, member, cursor);
    return cursor.life ? { ...start, after: Math.min(member.last, start.after + 1) } : start;
  });
  await expect(runHistories(roomSeeds(1))).rejects.toThrow(
    /^Seed \d+.*(lost in silence|before the gap)/s,
  );
});

/** Gives a function that joins on a network of its own, and waits for the welcome. */
function joiner(world) {
  const server = new SimulatedServer(world, {});
  return async (id, { upgrades = true } = {}) => {
    const network = Object.assign(new Network(world, server), { upgrades });
    const joined = joinRoom(newPageUrl(), "room", {
      id,
      WebSocket: network.WebSocket,
      fetch: network.fetch,
    });
    await world.advance(500);
    return { room: await joined, network, server };
  };
}

test.for([true, false])(
  "field report 6: a silent peer is a leave within 25 s (sockets: %s)",
  async (upgrades) => {
    for (const seed of range(100)) {
      const waited = await inWorld(seed, async (world) => {
        const join = joiner(world);
        const [first, second, silent] = [
          await join("a"),
          await join("b"),
          await join("c", { upgrades }),
        ];
        first.room.onPresence(() => {});
        await world.advance(world.int(30_000));
        // The listener who has been prompting the sweep falls silent too, so the other must step in.
        const left = [];
        second.room.onPresence(({ type, id }) => type === "leave" && left.push(id));
        await world.advance(world.int(30_000));
        second.server.hibernate();
        for (const { network } of [first, silent]) {
          network.online = false;
          network.cut({ tellClient: false, tellServer: false });
        }
        const start = world.now;
        await world.advance(60_000, () => left.length === 2);
        return world.now - start;
      });
      expect(waited).toBeLessThanOrEqual(25_000);
    }
  },
);

test("field report 12: a client returns unaided after a day without the server", async () => {
  const connected = await inWorld(1, async (world) => {
    const { room, server } = await joiner(world)("a");
    server.crash(86_400_000);
    await world.advance(86_400_000);
    const before = room.isConnected;
    await world.advance(7000);
    return [before, room.isConnected];
  });
  expect(connected).toEqual([false, true]);
});

test("a message that takes a minute to upload gets through, though the room is being swept", async () => {
  const got = await inWorld(1, async (world) => {
    const join = joiner(world);
    const [slow, reader] = [await join("a"), await join("b")];
    const got = [];
    reader.room.onPresence(() => {});
    reader.room.onMessage(({ length }) => got.push(length));
    slow.network.uploadBytesPerMs = 16;
    slow.room.send("b", new Uint8Array(1_000_000));
    await world.advance(600_000, () => got.length);
    return got;
  });
  expect(got).toEqual([1_000_000]);
});
