// What a room's alarm does, over days of the simulation's clock.
import { expect, test } from "vitest";
import { newKeys, registration } from "../dialects/dcp-clients.ts";
import { RELEASES } from "../released/index.ts";
import { range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { SimulatedServer } from "./server.ts";

const DAY = 86_400_000;

const recordsIn = ({ storage }) =>
  storage.query("SELECT key FROM records ORDER BY key").map(({ key }) => key.split(" ")[0]);

test("records leave storage when they expire, and one that never does keeps its room", async () => {
  const keys = await newKeys();
  await inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const ticket = { dialect: "dcp", params: { vault: "v", role: "vault" } };
    const vault = await server.room.connect(ticket);
    const payload = registration("v", keys, { timestamp: new Date(world.now).toISOString() });
    await new Promise((send) => {
      vault.connect({ send, close() {} });
      server.message(vault, JSON.stringify({ type: "register", payload }));
    });
    server.closed(vault, 1000);
    await world.advance(DAY - 1);
    expect(recordsIn(server)).toEqual(["nonce", "vault"]);
    await world.advance(1);
    expect(recordsIn(server)).toEqual(["vault"]);
    await world.advance(400 * DAY);
    expect([recordsIn(server), server.wipes]).toEqual([["vault"], 0]);
  });
});

test("an idempotency key keeps its room for as long as it lasts, and no longer", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, { MAIL_TTL_SECONDS: 60 });
    await server.post("send", "1", { to: "b", key: "k" });
    await world.advance(DAY - 1);
    expect([recordsIn(server), server.wipes]).toEqual([["key"], 0]);
    await world.advance(DAY / 12);
    expect(server.wipes).toBe(1);
  }));

test("a backlog that has expired is deleted a part at a time", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    for (const n of range(2000)) server.post("send", `${n}`, { to: "b" });
    await world.advance(60_000);
    await server.post("publish", '"keeps the room"', { feed: {} });
    const left = [2000];
    await world.advance(8 * DAY, () => void left.push(server.storage.total("mail").entries));
    const mostAtOnce = Math.max(...left.slice(1).map((count, i) => left[i] - count));
    expect([mostAtOnce < 1000, server.hasMail()]).toEqual([true, false]);
  }));

test("a room that was used for an hour is deleted by its first alarm", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const { room } = await joinerOf(world, server)("a");
    await world.advance(DAY / 24);
    room.close();
    await world.advance(7.1 * DAY);
    expect([server.alarms, server.wipes]).toEqual([1, 1]);
  }));

test.for(RELEASES)(
  "after a rollback, version %s does not take a young room for an empty one",
  (version) =>
    inWorld(1, async (world) => {
      const server = new SimulatedServer(world, {});
      await server.post("send", '"kept"', { to: "b" });
      const rollBack = async () => {
        server.deploy(version);
        await server.plain("read", { id: "b", cursor: 0 });
      };
      await expect(rollBack()).rejects.toThrow();
      server.deploy();
      expect((await server.plain("read", { id: "b", cursor: 0 })).messages).toHaveLength(1);
    }),
);

test("a publish does not put off the expiry of mail", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, { MAIL_TTL_SECONDS: 10 });
    await server.post("send", "1", { to: "b" });
    const { alarmAt } = server;
    await world.advance(9000);
    server.hibernate();
    await server.post("publish", "1", { feed: {}, key: "k" });
    await world.advance(1);
    expect(server.alarmAt).toBe(alarmAt);
    await world.advance(1200);
    expect(server.hasMail()).toBe(false);
  }));

test("keys that were for one call's retries go as fast as they come", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, { MAX_ROOM_BYTES: 262_144, MAX_FEED_BYTES: 10_000 });
    for (const n of range(3000)) {
      await server.post("publish", "1", { feed: {}, key: `${n}`, keySeconds: 2 });
      await world.advance(5);
    }
    expect(server.storage.state().records.count).toBeLessThan(410);
  }));
