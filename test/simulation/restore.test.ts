// Storage is put back to an earlier copy, and a message is dropped on its way.
import { describe, expect, test } from "vitest";
import * as today from "../../client/index.ts";
import { follow } from "../feeds/support.ts";
import { importReleased, PREVIOUS } from "../released/index.ts";
import { collect, range } from "../support/fixtures.ts";
import { inWorld } from "./history.ts";
import { joinerOf } from "./joiner.ts";
import { Network } from "./network.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

const CLIENTS = { today, [PREVIOUS]: await importReleased(PREVIOUS, "client/index.ts") };
const RESET = { reason: "reset" };

describe.for(Object.entries(CLIENTS))("the client of %s", ([, client]) => {
  test.for([
    ["numbers", (n) => n],
    ["bytes", (n) => Uint8Array.of(n)],
  ])("gets a gap and all that is new, though new %s have passed its position", ([, dataOf]) =>
    inWorld(1, async (world) => {
      const server = new SimulatedServer(world, {});
      const join = joinerOf(world, server, client);
      const [reader, writer] = [await join("reader"), await join("writer")];
      const mail = collect(reader.room.onMessage);
      reader.room.onGap((gap) => mail.push(gap));
      const { events } = follow(client.openFeed(reader.room), { last: 1 });
      async function write(numbers) {
        for (const n of numbers) {
          writer.room.send("reader", dataOf(n));
          client.openFeed(writer.room).publish(dataOf(n));
          await world.advance(7000);
        }
      }
      await write([0]);
      const backup = server.backUp();
      await write([1, 2, 3]);
      reader.network.online = false;
      server.restore(backup, 100);
      await write(range(8, 4));
      reader.network.online = true;
      await world.advance(10_000);
      const [before, after] = [range(4).map(dataOf), range(8, 4).map(dataOf)];
      expect(mail).toEqual([...before, RESET, ...after]);
      expect(events).toEqual([...before, RESET, dataOf(0), ...after]);
    }),
  );
});

test("a cursor from before the backup stays good, and one from after it gives a gap", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const publish = (n) =>
      world.advance(1).then(() => server.post("publish", `${n}`, { feed: {} }));
    const kept = await publish(0);
    const backup = server.backUp();
    const lost = await publish(1);
    server.restore(backup, 0);
    for (const n of [2, 3]) await publish(n);
    const { room } = await joinerOf(world, server)("a");
    const readers = [kept, lost].map(({ cursor }) =>
      follow(today.openFeed(room), { after: cursor }),
    );
    await world.advance(1000);
    expect(readers.map(({ events }) => events)).toEqual([
      [2, 3],
      [RESET, 0, 2, 3],
    ]);
  }));

/** A reader of mail or entries, and a way to send it numbers. Its proxy drops the 2. */
async function droppingTwo(world, kind) {
  const join = joinerOf(world, new SimulatedServer(world, {}));
  const [reader, { room }] = [await join("reader"), await join("writer")];
  const isMail = kind === "mail";
  const got = isMail ? collect(reader.room.onMessage) : follow(today.openFeed(reader.room)).events;
  function send(n) {
    reader.network.drops.down = n === 2 ? 1 : 0;
    isMail ? room.send("reader", n) : today.openFeed(room).publish(n);
  }
  return { reader, got, send };
}

test.for(["mail", "entries"])("%s that a proxy has dropped are read again", (kind) =>
  inWorld(1, async (world) => {
    const { reader, got, send } = await droppingTwo(world, kind);
    for (const n of [1, 2, 3]) {
      await world.advance(500);
      send(n);
    }
    await world.advance(1000);
    expect([reader.network.hasDropped, got]).toEqual([true, [1, 2, 3]]);
  }),
);

test.for(["mail", "entries"])("so are the last %s, which nothing follows", (kind) =>
  inWorld(1, async (world) => {
    const { reader, got, send } = await droppingTwo(world, kind);
    const downs = collect(reader.room.onDown);
    for (const n of [1, 2]) {
      // With nothing missing, the silence changes nothing.
      await world.advance(120_000);
      expect(downs).toEqual([]);
      send(n);
    }
    await world.advance(60_000);
    expect([reader.network.hasDropped, got]).toEqual([true, [1, 2]]);
  }),
);

test("a mail cursor from a wiped room is no gap for a subscription that is new", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const { room } = await joinerOf(world, server)("writer");
    today.openFeed(room).publish("old");
    await world.advance(1000);
    const { WebSocket, fetch } = new Network(world, server);
    const options = { id: "reader", deliveredUpTo: 7, WebSocket, fetch };
    const { events } = follow(today.openFeed(today.openRoom(newPageUrl(), "room", options)));
    await world.advance(1000);
    today.openFeed(room).publish("new");
    await world.advance(1000);
    expect(events).toEqual(["new"]);
  }));
