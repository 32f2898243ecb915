// Changes of presence in a room that is large enough to gather them.
import { expect, test } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { PresenceBatcher } from "../../durable-objects/room/presence-batcher.ts";
import { collect, range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { Network } from "./network.ts";
import { Socket } from "./platform.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

const SIZE = 300;

/** A room in which a crowd has just arrived. `sent` counts what the room has written. */
async function rush(world) {
  const server = new SimulatedServer(world, {});
  const count = { sent: 0 };
  const { send } = Socket.prototype;
  world.replace(Socket.prototype, "send", function (data) {
    count.sent++;
    send.call(this, data);
  });
  const join = joinerOf(world, server);
  const joins = range(SIZE).map((n) => {
    const { WebSocket, fetch } = new Network(world, server);
    return joinRoom(newPageUrl(), "room", { id: `${n}`, WebSocket, fetch });
  });
  await world.advance(200);
  return { server, count, join, rooms: await Promise.all(joins) };
}

test("a crowd that arrives is told in few messages, and a lone join at once", () =>
  inWorld(1, async (world) => {
    const { count, join, rooms } = await rush(world);
    await world.advance(1500);
    expect(rooms.map(({ peers }) => peers.size)).toEqual(Array(SIZE).fill(SIZE - 1));
    expect(count.sent).toBeLessThan(20 * SIZE);

    await join("lone");
    await world.advance(40);
    expect(rooms.every(({ peers }) => peers.has("lone"))).toBe(true);
  }));

test("a newcomer is known before its first message, and heard before its leave", () =>
  inWorld(1, async (world) => {
    const { join, rooms } = await rush(world);
    const events = [];
    rooms[0].onPresence(({ type, id }) => id === "brief" && events.push(type));
    rooms[0].onMessage((data) => events.push(data));
    await join("the one before");
    const { room } = await join("brief");
    room.broadcast("hello");
    room.close();
    await world.advance(1000);
    expect(events).toEqual(["join", "hello", "leave"]);
  }));

test("a deploy does not lose the changes that wait", () =>
  inWorld(1, async (world) => {
    const { server, join, rooms } = await rush(world);
    await world.advance(1000);
    await join("first");
    await join("second");
    expect(rooms[0].peers.has("second")).toBe(false);
    server.deploy();
    await world.advance(15_000);
    expect(rooms.map(({ peers }) => peers.size)).toEqual(Array(SIZE).fill(SIZE + 1));
  }));

test("changes that never stop disconnect nobody", () =>
  inWorld(1, async (world) => {
    const join = joinerOf(world, new SimulatedServer(world, {}));
    const [a, b] = [await join("a"), await join("b")];
    world.replace(PresenceBatcher.prototype, "waitMs", () => 500);
    const downs = collect(b.room.onDown);
    for (const n of range(8000)) {
      a.room.setMeta(n);
      await world.advance(20);
    }
    await world.advance(600);
    expect([downs, b.room.peers.get("a").meta]).toEqual([[], 7999]);
  }));

test.for([0, 500])(
  "on a slow link, a leave that waits behind its messages holds up nobody's return (gathered for %i ms)",
  (ms) =>
    inWorld(1, async (world) => {
      const join = joinerOf(world, new SimulatedServer(world, {}));
      const [slow, a, b] = [await join("slow"), await join("a"), await join("b")];
      await world.advance(100);
      world.replace(PresenceBatcher.prototype, "waitMs", () => ms);
      slow.network.down.bytesPerMs = 10;
      const events = collect(slow.room.onPresence);
      a.room.broadcast(new Uint8Array(300_000));
      await world.advance(1000);
      b.network.online = false;
      b.network.cut();
      await world.advance(1000);
      a.room.close();
      await world.advance(100);
      b.network.online = true;
      b.network.cut();
      await world.advance(60_000);
      expect(events.map(({ type, id }) => `${type} ${id}`)).toEqual(["leave a"]);
    }),
);
