// Events and push subscriptions, over days of the simulation's clock.
import { expect, test } from "vitest";
import { vapidFor } from "../governance/support.ts";
import { range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { SimulatedServer } from "./server.ts";

const DAY = 86_400_000;

test("events are tried for a day, with backoff, and what is then given up is counted", () =>
  inWorld(1, async (world) => {
    const [calls, taken] = [[], []];
    let isUp = false;
    function onEvents(events) {
      calls.push(world.now);
      if (!isUp) throw new Error("Away");
      taken.push(
        ...events.map(({ type, data, count }) => (type === "events.lost" ? { count } : data)),
      );
    }
    const server = new SimulatedServer(world, {}, "today", { onEvents });
    world.replace(console, "error", () => {});
    for (const n of range(3)) await server.post("publish", `${n}`, { feed: {} });
    await world.advance(DAY / 2);
    await server.post("publish", "3", { feed: {} });
    await world.advance(0.7 * DAY);
    expect(calls.length).toSatisfy((count) => count > 30 && count < 60);
    isUp = true;
    await world.advance(DAY / 12);
    expect(taken).toEqual([{ count: 3 }, 3]);
    expect(server.storage.query("SELECT * FROM events")).toEqual([]);
    await world.advance(40 * DAY);
    expect([server.wipes, server.alarmAt]).toEqual([1, null]);
  }));

test("a push subscription keeps its room for 30 days from its user's last join", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, vapidFor({ url: "http://127.0.0.1:1" }));
    const input = {
      member: { id: "a", user: "ann" },
      target: { endpoint: "e", keys: {} },
      labels: [],
    };
    await server.room.ask({ dialect: "push", request: "enable", input });
    await world.advance(20 * DAY);
    const { room } = await joinerOf(world, server)("b", { user: "ann" });
    room.close();
    await world.advance(30 * DAY - 1000);
    expect([(await server.room.statistics()).push, server.wipes]).toEqual([
      { subscriptions: 1 },
      0,
    ]);
    await world.advance(DAY / 12);
    expect((await server.room.statistics()).push).toEqual({ subscriptions: 0 });
    await world.advance(8 * DAY);
    expect(server.wipes).toBe(1);
  }));
