// What one member, or one kind of work, may cost the others.
import { expect, test } from "vitest";
import { openFeed } from "../../client/index.ts";
import { Callers } from "../../durable-objects/connection/budget.ts";
import { Memory } from "../../durable-objects/connection/memory.ts";
import { SendQueue } from "../../durable-objects/connection/send-queue.ts";
import { Meter } from "../../durable-objects/log/meter.ts";
import { follow } from "../feeds/support.ts";
import { collect, range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { Socket } from "./platform.ts";
import { SimulatedServer } from "./server.ts";

const MiB = 1 << 20;

/** Gives a list that gets the time of each row that the room reads. */
function watchReads(world, { storage }) {
  const [times, exec] = [[], storage.exec.bind(storage)];
  storage.exec = (...args) => {
    const rows = exec(...args);
    for (const _ of rows) times.push(world.now);
    return rows;
  };
  return times;
}

test("a member that asks for page after page is slowed, and the others are not", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    for (const n of range(1000)) server.post("publish", `${n}`, { feed: {} });
    await world.advance(10_000);
    const join = joinerOf(world, server);
    const [greedy, quiet] = [await join("greedy"), await join("quiet")];
    const [reads, pages, got] = [watchReads(world, server), [], collect(quiet.room.onMessage)];
    const feed = openFeed(greedy.room);
    for (const _ of range(60))
      feed.history({ limit: 1000 }).then(({ entries }) => pages.push(entries.length));
    await world.advance(200);
    quiet.room.send("quiet", "meanwhile");
    await world.advance(100);
    expect([got, pages.length < 20]).toEqual([["meanwhile"], true]);
    await world.advance(20_000);
    expect(pages).toEqual(Array(60).fill(1000));
    const atOnce = Map.groupBy(reads, (time) => time).values();
    expect(Math.max(...atOnce.map(({ length }) => length))).toBeLessThan(4000);
  }));

test("a publish reads a few rows and saves no attachment, whatever else is followed", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const join = joinerOf(world, server);
    const readers = [];
    for (const n of range(300)) {
      const { room } = await join(`${n}`, { user: `${n}` });
      openFeed(room, { user: `${n}` }).publish("own");
      follow(openFeed(room, { user: `${n}` }));
      readers.push(follow(openFeed(room)));
    }
    await server.post("publish", "1", { feed: {} });
    await world.advance(3000);
    server.hibernate();
    await world.advance(1000);
    const reads = watchReads(world, server);
    let saves = 0;
    world.replace(Socket.prototype, "serializeAttachment", () => saves++);
    await server.post("publish", "2", { feed: {} });
    await world.advance(100);
    expect(readers.map(({ events }) => events.at(-1))).toEqual(Array(300).fill(2));
    expect([reads.length < 5, saves]).toEqual([true, 0]);
  }));

test("four rooms of one isolate together queue no more than one may", () =>
  inWorld(1, async (world) => {
    let inRuntime = 0;
    const queues = range(4).flatMap((id) => {
      const memory = new Memory({ id, abort() {} }, () => world.now);
      return range(20).map(() => {
        let bytes = 0;
        const send = ({ length }) => {
          bytes += length;
          inRuntime += length;
        };
        const events = { onBusy() {}, onSpace() {}, onOverrun: () => queue.close() };
        const queue = new SendQueue({ send, buffered: () => bytes }, memory, new Meter(), events);
        return queue;
      });
    });
    for (const _ of range(4)) {
      for (const queue of queues) queue.write({ data: { length: MiB / 2 } });
      await world.advance(100);
      const held = queues.reduce((sum, { waiting }) => sum + (waiting.size * MiB) / 2, 0);
      expect([inRuntime <= 13 * MiB, held <= 16 * MiB]).toEqual([true, true]);
    }
    expect(inRuntime).toBeGreaterThan(8 * MiB);
  }));

test.for([false, true])(
  "a repeat is stored once or its sender is told, though 80 visitors came between (transient: %s)",
  (transient) =>
    inWorld(1, async (world) => {
      const server = new SimulatedServer(world, { MAX_MEMBERS: 5 });
      const join = joinerOf(world, server);
      const { room, network } = await join("sender", { transient });
      room.onGap(() => {});
      network.loseAnswers();
      const sent = Promise.all([room.send("reader", "once"), openFeed(room).publish("once")]);
      await world.advance(100);
      network.online = false;
      network.cut();
      for (const n of range(80)) {
        const visitor = (await join(`visitor${n}`)).room;
        visitor.send("reader", n);
        openFeed(visitor).publish(n);
        await world.advance(100);
        visitor.close();
      }
      network.online = true;
      await world.advance(10_000);
      expect(await sent).toMatchObject([undefined, { seq: 1 }]);
      const stored = ["mail", "entries"].map((table) => server.storage.total(table).entries);
      expect(stored).toEqual([81, 81]);
    }),
);

test("a sender whose repeat the room can no longer know is told so", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, { MAX_MEMBERS: 2 });
    const join = joinerOf(world, server);
    const { room, network } = await join("sender");
    for (const subscribe of [room.onGap, room.onError]) subscribe(() => {});
    network.loseAnswers();
    const outcome = room.send("reader", "once").catch(({ code }) => code);
    await world.advance(100);
    network.online = false;
    network.cut();
    for (const id of ["reader", ...range(40).map(String)]) {
      const visitor = (await join(id)).room;
      visitor.onMessage(() => {});
      await world.advance(100);
      visitor.close();
    }
    network.online = true;
    await world.advance(10_000);
    expect([await outcome, server.hasMail()]).toEqual(["gap", false]);
  }));

test("a room that is slow to answer a crowd is waited for, and not joined again over HTTP", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const turn = new Promise((resolve) => world.after(9000, resolve));
    for (const method of ["connect", "openSession", "ask"]) {
      const call = server.room[method].bind(server.room);
      server.room[method] = (...args) => turn.then(() => call(...args));
    }
    const { room } = await joinerOf(world, server)("a", {}, 10_000);
    expect(room.transport).toBe("websocket");
  }));

test("one caller's requests wait for their turn in bounded memory, and another's do not wait", () =>
  inWorld(1, async (world) => {
    const meter = new Meter();
    const callers = new Callers(meter, () => world.now);
    function* job() {
      yield meter.json(MiB);
      return "done";
    }
    const outcomes = [];
    const ask = (caller) =>
      callers
        .run(caller, job(), MiB)
        .catch(({ code }) => code)
        .then((outcome) => outcomes.push(`${caller} ${outcome}`));
    for (const _ of range(100)) ask("greedy");
    ask("quiet");
    await world.advance(0);
    expect(outcomes).toEqual(expect.arrayContaining(["quiet done", "greedy rate_limited"]));
    await world.advance(10_000);
    expect([
      outcomes.length,
      outcomes.filter((each) => each === "greedy done").length < 20,
    ]).toEqual([101, true]);
  }));
