// How a client finds out that something between has failed it, and how soon it is back.
import { expect, test } from "vitest";
import { joinRoom, openFeed } from "../../client/index.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { follow } from "../feeds/support.ts";
import { collect, range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { ON_SOCKETS } from "./middleboxes.ts";
import { Network } from "./network.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

/** Gives `work` a member "a" whose proxy drops whatever `a.drops(way, text)` says, and a member "b". */
const behindProxy = (work) =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const a = { network: new Network(world, server), drops: () => false };
    const filter = (way) => (data) =>
      a.drops(way, Buffer.from(data).toString()) ? "drop" : "pass";
    a.network.middlebox = { up: filter("up"), down: filter("down") };
    const { WebSocket, fetch } = a.network;
    joinRoom(newPageUrl(), "room", { id: "a", WebSocket, fetch }).then((room) =>
      Object.assign(a, { room }),
    );
    const b = await joinerOf(world, server)("b");
    await world.advance(1000);
    await work({ world, server, a, b });
  });

test("a member that only receives notices within a minute that nothing but heartbeats passes", () =>
  behindProxy(async ({ world, a }) => {
    const downs = collect(a.room.onDown);
    a.drops = (_way, text) => !/^p[io]ng$/.test(text);
    await world.advance(59_000);
    expect(downs).toMatchObject([{ code: "network" }]);
  }));

test.for([
  ["up", "send"],
  ["down", "stored"],
  ["up", "ack"],
  ["down", "acked"],
  ["up", "subscribe"],
])("steady traffic does not hide that one message %s was dropped: %s", ([way, type]) =>
  behindProxy(async ({ world, server, a, b }) => {
    let dropped = 0;
    a.drops = (each, text) => each === way && text.includes(`"${type}"`) && !dropped++;
    const [toA, toB] = [a, b].map(({ room }) => collect(room.onMessage));
    const { events } = follow(openFeed(a.room), { last: 100 });
    for (const n of range(40)) {
      await world.advance(1000);
      a.room.send("b", n);
      b.room.send("a", n);
      openFeed(b.room).publish(n);
    }
    await world.advance(1000);
    expect([dropped > 0, toA, toB, events]).toEqual([true, range(40), range(40), range(40)]);
    expect([a.room.bufferedAmount, server.hasMail()]).toEqual([0, false]);
  }),
);

test.for([0, 60_000])("one `overloaded` costs seconds, after %i ms offline too", (offlineMs) =>
  behindProxy(async ({ world, a }) => {
    a.network.online = false;
    a.network.cut();
    await world.advance(offlineMs);
    const { watchJoin } = a.network;
    let refusedAt = 0;
    a.network.watchJoin = async () => {
      a.network.watchJoin = watchJoin;
      refusedAt = world.now;
      throw new SignalboxError("overloaded", "Too many requests");
    };
    a.network.online = true;
    await world.advance(400_000, () => refusedAt && a.room.isConnected);
    expect(world.now - refusedAt).toSatisfy((ms) => ms >= 1000 && ms < 3000);
  }),
);

test.for([true, false])(
  "a room that a listener closes during a welcome stays closed (sockets: %s)",
  (upgrades) =>
    inWorld(1, async (world) => {
      const join = joinerOf(world, new SimulatedServer(world, {}));
      const { room, network } = await join("a", { upgrades });
      const connected = [];
      room.onPresence(() => [connected.push(room.isConnected), room.close()]);
      network.online = false;
      network.cut();
      const other = (await join("b")).room;
      network.online = true;
      await world.advance(10_000, () => connected.length);
      network.middlebox = {};
      await world.advance(60_000);
      expect([connected, [...other.peers.keys()]]).toEqual([[true], []]);
    }),
);

test("a proxy that takes four seconds over each upgrade still ends with a socket", () =>
  inWorld(1, async (world) => {
    const { room, network } = await joinerOf(world, new SimulatedServer(world, {}))("a", {
      upgrades: false,
    });
    network.middlebox = ON_SOCKETS["delays upgrades"];
    await world.advance(60_000);
    expect([room.transport, room.isConnected]).toEqual(["websocket", true]);
  }));
