import { expect, test, vi } from "vitest";
import { submit } from "../../durable-objects/dialects/dcp/exchange.ts";
import { batchOf } from "../../durable-objects/rules/batches.ts";
import { envelope } from "../dialects/dcp-clients.ts";
import { range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { SimulatedServer } from "./server.ts";

const DAY = 86_400_000;

test("records leave storage when they expire, and one that never does keeps its room", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const keys = () => server.query("SELECT key FROM records ORDER BY key").map(({ key }) => key);
    server.rules.records.put("for good", 1);
    await world.advance(400 * DAY);
    server.hibernate();
    server.rules.records.put("for a day", 1, world.now + DAY);
    const expires_at = new Date(world.now + DAY).toISOString();
    submit(server.rules, "v", envelope("v", { request_id: "r", expires_at }));
    await world.advance(5 * 60_000 - 1);
    expect(keys()).toEqual(["for a day", "for good", "request r"]);
    await world.advance(1);
    expect(keys()).toEqual(["for a day", "for good"]);
    await world.advance(400 * DAY);
    expect([keys(), server.epoch]).toEqual([["for good"], 0]);
  }));

test("a room whose records have all expired is deleted, and records are bounded", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, { MAX_ROOM_BYTES: 1000 });
    const put = (key) => server.rules.records.put(key, "x".repeat(600), world.now + 1000);
    put("one");
    expect(() => put("two")).toThrow("MAX_ROOM_BYTES");
    await world.advance(1000);
    expect(server.epoch).toBe(1);
  }));

test("a prefix covers keys that go on in any character", () =>
  inWorld(1, async (world) => {
    const { records } = new SimulatedServer(world, {}).rules;
    for (const key of ["a \u{10ffff}x", "a x", "a!", "b"]) records.put(key, key);
    expect(records.list("a ").sort()).toEqual(["a x", "a \u{10ffff}x"]);
  }));

test("a backlog that has expired is deleted a part at a time", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    for (const n of range(2000)) server.rules.delivery.send({ id: "a" }, "b", batchOf(n, 99));
    server.rules.records.put("keeps the room", 1);
    const deletedByEvent = [0];
    server.beforeWrite = (sql) => {
      if (sql.startsWith("DELETE FROM mail")) deletedByEvent[deletedByEvent.length - 1]++;
    };
    await world.advance(8 * DAY, () => void deletedByEvent.push(0));
    expect([Math.max(...deletedByEvent), server.hasMail()]).toEqual([256, 0]);
  }));

test("a room that was used for an hour is deleted by its first alarm", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const { room } = await joinerOf(world, server)("a");
    await world.advance(DAY / 24);
    room.close();
    const run = vi.spyOn(server.rules.upkeep, "run");
    await world.advance(7.1 * DAY);
    expect([run.mock.calls.length, server.epoch]).toEqual([1, 1]);
  }));

test("after a rollback, the released version does not take a young room for an empty one", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    server.rules.delivery.send({ id: "a" }, "b", batchOf("kept", 99));
    expect(() => server.rollBack()).toThrow("version");
    server.deploy();
    expect([...server.rules.delivery.read("b", 0).mail]).toHaveLength(1);
  }));
