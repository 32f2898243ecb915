import { readFileSync } from "node:fs";
import { afterEach, expect, test, vi } from "vitest";
import { openFeed, openRoom } from "../../client/index.ts";
import { Session } from "../../durable-objects/connection/session.ts";
import { Producers } from "../../durable-objects/log/producers.ts";
import { IdempotencyKeys } from "../../durable-objects/room/idempotency.ts";
import { Joining } from "../../durable-objects/room/joining.ts";
import { Mailboxes } from "../../durable-objects/room/mailboxes.ts";
import { EventLog } from "../../durable-objects/room/notify/event-log.ts";
import { encodeValue } from "../../protocol/value.ts";
import { importReleased } from "../released/index.ts";
import { range } from "../support/fixtures.ts";
import { batch } from "../support/sockets.ts";
import { inWorld, runHistory } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { Machine } from "./machine.ts";
import { ON_SOCKETS } from "./middleboxes.ts";
import { Network } from "./network.ts";
import { ALL_PAIRS, drawToken, OPTIONS } from "./options.ts";
import { runPathHistory } from "./paths.ts";
import { SimulatedServer, SPENT } from "./server.ts";
import { newPageUrl } from "./world.ts";

afterEach(() => vi.restoreAllMocks());

/** The seeds that `npm run simulate` gives to histories of a room. */
const roomSeeds = (first) => range(125, first).filter((seed) => seed % 5);

async function runHistories(seeds, run = runHistory) {
  const results = [];
  for (const seed of seeds) results.push(await run(seed));
  return results;
}

test("hundreds of histories keep the promise, and every option of joinRoom meets every fault", async () => {
  const fieldsOf = (file, name) =>
    [
      ...readFileSync(file, "utf8")
        .split(`interface ${name} `)[1]
        .split("\n}")[0]
        .matchAll(/^ {2}(\w+)\?:/gm),
    ].map(([, field]) => field);
  const declared = [
    ...fieldsOf("client/room/types.ts", "JoinOptions<Meta ="),
    ...fieldsOf("client/service.ts", "ServiceOptions"),
  ];
  expect(OPTIONS.toSorted()).toEqual(declared.sort());
  const [missing, results] = [new Set(ALL_PAIRS), []];
  for (let seed = 126; (missing.size || results.length < 200) && seed < 1000; seed++) {
    results.push(await runHistory(seed));
    for (const pair of results.at(-1).pairs) missing.delete(pair);
  }
  expect([...missing]).toEqual([]);
  const total = (key) => results.reduce((sum, result) => sum + result[key], 0);
  expect(total("handled")).toBeGreaterThan(4000);
  expect(total("accepted")).toBeGreaterThan(total("handled"));
  for (const key of ["wipes", "restores", "rejected", "events", "eventsLost"])
    expect(total(key), key).toBeGreaterThan(0);
}, 240_000);

test("a hundred histories of two peers keep it across every change of path", async () => {
  const results = await runHistories(
    range(100, 1).map((n) => n * 5),
    runPathHistory,
  );
  expect(results.reduce((sum, { pathChanges }) => sum + pathChanges, 0)).toBeGreaterThan(400);
});

test("in the released version's peers it finds stalls, losses and repeats", async () => {
  const parts = ["client/index.ts", "client/webrtc/index.ts"].map((file) =>
    importReleased("0.1", file),
  );
  const released = Object.assign({}, ...(await Promise.all(parts)));
  let unfound = [
    "the two ends stalled",
    "a flushed message was lost in silence",
    "a message was lost though its sender stayed",
    "a message came again after a clean close",
  ];
  for (let seed = 1; seed < 1000 && unfound.length; seed++) {
    const found = await runPathHistory(seed, released).then(String, String);
    unfound = unfound.filter((complaint) => !found.includes(complaint));
  }
  expect(unfound).toEqual([]);
});

test("a peer whose mail came before its first live frame is not taken for an old run", async () => {
  expect((await runPathHistory(65_395)).peerMessages).toBeGreaterThan(0);
});

test("what is sent after setToken does not go under the earlier token, though the page has been left", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const [machine, { WebSocket, fetch }] = [new Machine(), new Network(world, server)];
    const room = world.runAs(machine, () => openRoom(newPageUrl(), "room", { WebSocket, fetch }));
    await world.advance(1000);
    machine.dispatch("pagehide", { persisted: true });
    room.setToken(drawToken(world, { readOnly: true }));
    room.send("b", 1);
    await world.advance(1000);
    expect(server.hasMail()).toBeFalsy();
    room.close();
  }));

test.for([
  ["what a page was taking over while the outbox was cleared does not stay in the store", 18_214],
  ["a page that opens takes over what one that is closing has yet to write", 25_278],
  ["a join that a failed write has cut short is not later taken for a restore", 21_032],
])("%s", async ([, seed]) => {
  expect((await runHistory(seed)).accepted).toBeGreaterThan(0);
});

test("after a refusal, a batch goes out again only once no copy of it is on its way", () =>
  inWorld(1, async (world) => {
    const { room, network } = await joinerOf(
      world,
      new SimulatedServer(world, { MAX_FEED_BYTES: 500 }),
    )("a");
    const [feed, frames] = [openFeed(room), []];
    const { submit } = Session.prototype;
    world.replace(Session.prototype, "submit", function (message) {
      frames.push(message.sequence.n);
      return submit.call(this, message);
    });
    room.onError(() => {});
    network.up.latencyMs = 500;
    for (const size of [600, 1, 1, 1]) {
      feed.publish(new Uint8Array(size));
      await world.advance(20);
    }
    await world.advance(10_000);
    expect(frames).toEqual([1, 2, 3, 4, 2, 3, 4]);
    room.close();
  }));

test("a seed repeats its history", async () => {
  expect(await runHistories(range(5, 7))).toEqual(await runHistories(range(5, 7)));
});

test("it catches broken repeat detection", async () => {
  vi.spyOn(Producers.prototype, "find").mockReturnValue(undefined);
  await expect(runHistories(roomSeeds(1))).rejects.toThrow(/^Seed \d+.*stored twice/s);
});

test("it catches a refusal that a repeat turns into a confirmation", async () => {
  vi.spyOn(IdempotencyKeys.prototype, "findRejected").mockReturnValue(undefined);
  await expect(runHistories(range(1000, 1))).rejects.toThrow(
    /^Seed \d+.*(before it was stored|wrong place)/s,
  );
});

test("it catches events that are dropped uncounted", async () => {
  const { read } = EventLog.prototype;
  vi.spyOn(EventLog.prototype, "read").mockImplementation(function (...args) {
    const page = read.apply(this, args);
    return { ...page, events: page.events.filter(({ fields }) => fields.type !== "events.lost") };
  });
  await expect(runHistories(roomSeeds(1))).rejects.toThrow(/^Seed \d+.*lost uncounted/s);
});

test("it catches a broken resume cursor", async () => {
  const { follow } = Mailboxes.prototype;
  vi.spyOn(Mailboxes.prototype, "follow").mockImplementation(function (session, after) {
    follow.call(this, session, after + 1);
  });
  await expect(runHistories(roomSeeds(1))).rejects.toThrow(
    /^Seed \d+.*(lost in silence|before the gap)/s,
  );
});

test("it catches a transient member whose life repeats after a wipe", async () => {
  const { join } = Joining.prototype;
  vi.spyOn(Joining.prototype, "join").mockImplementation(function (session, claim, greeting) {
    const { getRandomValues } = crypto;
    // The life is then the same for as long as the client is.
    if (claim.cursor.transient)
      crypto.getRandomValues = (bytes) => bytes.map((_, i) => claim.client.charCodeAt(i));
    try {
      return join.call(this, session, claim, greeting);
    } finally {
      crypto.getRandomValues = getRandomValues;
    }
  });
  await expect(runHistories(range(2000, 1000))).rejects.toThrow(
    /^Seed \d+.*(no gap|before the gap)/s,
  );
});

test("it catches an older client that evicts a newer", async () => {
  const { join } = Joining.prototype;
  vi.spyOn(Joining.prototype, "join").mockImplementation(function (session, claim, greeting) {
    return join.call(this, session, { ...claim, since: Infinity }, greeting);
  });
  await expect(runHistories(roomSeeds(1))).rejects.toThrow(/^Seed \d+.*older client evicted/s);
});

const joiner = (world) => joinerOf(world, new SimulatedServer(world, {}));

test.for([true, false])("a silent peer is a leave within 25 s (sockets: %s)", async (upgrades) => {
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
});

test("a client returns unaided after a day without the server", async () => {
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

test("a client that the platform refuses tries again minutes apart, and loses nothing", async () => {
  const { joins, stored } = await inWorld(1, async (world) => {
    const { room, network, server } = await joiner(world)("a");
    const joins = [];
    network.watchJoin = (_hello, enter) => joins.push(world.now) && enter();
    server.storage.beforeWrite = () => {
      throw new Error(SPENT);
    };
    const sent = room.send("b", "held");
    await world.advance(86_400_000);
    server.storage.beforeWrite = () => {};
    await world.advance(360_000);
    return { joins, stored: await sent.then(() => server.hasMail()) };
  });
  const waits = joins.slice(1).map((time, i) => time - joins[i]);
  expect([Math.min(...waits) >= 180_000, joins.length > 200, stored]).toEqual([true, true, true]);
});

test("a page that has been left does not hand the same mail over again", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const [machine, network, routes] = [new Machine(), new Network(world, server), []];
    const fetch = (url, init) => routes.push(url.split("/").at(-1)) && network.fetch(url, init);
    const { room } = await world.runAs(machine, () => joinerOf(world, server)("a", { fetch }));
    room.send("b", "last words");
    machine.dispatch("pagehide", { persisted: true });
    await world.advance(60_000);
    room.close();
    await world.advance(1000);
    expect(routes).toEqual(["last"]);
  }));

test("a subscription that a middlebox has swallowed is noticed", () =>
  inWorld(1, async (world) => {
    const join = joiner(world);
    const [reader, writer] = [await join("a"), await join("b")];
    openFeed(writer.room).publish("kept");
    await world.advance(1000);
    const { middlebox } = reader.network;
    Object.assign(middlebox, ON_SOCKETS["passes only heartbeats upwards"]);
    const got = [];
    openFeed(reader.room).subscribe((data) => got.push(data), { last: 1 });
    await world.advance(60_000);
    expect(got).toEqual(["kept"]);
  }));

test("a closed page's last mail is known as a repeat, though an older page has had its id", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    function sendAs(client) {
      const packet = encodeValue([{ type: "send", to: "b", n: 1, batch: batch(client) }]);
      const input = { params: { id: "a", client }, packet };
      return server.room.ask({ dialect: "native", request: "last", input });
    }
    sendAs("an older page");
    const { room } = await joinerOf(world, server)("a");
    sendAs("the closed page");
    room.send("b", "its successor");
    await world.advance(1000);
    sendAs("the closed page");
    expect(server.storage.total("mail").entries).toBe(3);
  }));

test("a small message does not share the fate of a large one that follows it", async () => {
  expect((await runPathHistory(92_365)).peerMessages).toBeGreaterThan(0);
});
