// What the room queues for its sockets is bounded, whoever reads and whoever does not.
import { expect } from "vitest";
import { getPresence } from "../../client/index.ts";
import { collect, failureOf, QUICK, range, scaled, sleep, test } from "../support/fixtures.ts";
import { openNative, openSocket } from "../support/sockets.ts";

const MiB = 1 << 20;
const LARGE = "x".repeat(1_000_000);

async function subscriber(server, space, topic) {
  const guest = await openSocket(`${server.ws}/topics/${space}`, {
    parse: (data) => [data.length > 100 ? { type: "large" } : { type: `${data}` }],
  });
  guest.say({ type: "subscribe", topic });
  guest.say({ type: "publish", topic, payload: 0 });
  await expect.poll(() => guest.frames).not.toEqual([]);
  return guest;
}

const mostQueued = async (server, object) => (await server.counters(object)).mostQueued;

test("a broadcast of 1 MiB reaches 300 members, a few of them at a time", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve();
  const members = [];
  for (const n of range(300)) {
    const member = await openNative(server, lobby, {
      id: `m${n}`,
      lease: 150_000,
      transient: true,
    });
    member.socket.removeAllListeners("message").on("message", ({ length }) => {
      member.got ||= length > MiB;
    });
    members.push(member);
  }
  (await join(server, "sender")).broadcast(new Uint8Array(MiB));
  await expect.poll(() => members.filter(({ got }) => got).length).toBe(300);
  expect(await mostQueued(server, `room:${lobby}`)).toBeLessThan(22 * MiB);
});

test("a guest that publishes to itself and never reads is dropped, and one that reads is not", async ({
  serve,
}) => {
  const server = await serve();
  const [deaf, healthy] = [
    await subscriber(server, "s", "own"),
    await subscriber(server, "s", "t"),
  ];
  deaf.socket.pause();
  for (const n of range(40)) {
    deaf.say({ type: "publish", topic: "own", payload: LARGE + n });
    healthy.say({ type: "publish", topic: "t", payload: LARGE });
    await expect.poll(() => healthy.of("large").length, { interval: 1 }).toBe(n + 1);
  }
  expect(await mostQueued(server, "topics:s")).toBeLessThan(5 * MiB);
  deaf.socket.resume();
  expect((await deaf.closed).reason).toContain("too slowly");
  expect(healthy.socket.readyState).toBe(healthy.socket.OPEN);
});

test("a guest that only ever listens is not dropped for it", async ({ server, lobby }) => {
  const listener = await subscriber(server, lobby, "t");
  const publisher = await openSocket(`${server.ws}/topics/${lobby}`);
  for (const n of range(40)) {
    publisher.say({ type: "publish", topic: "t", payload: LARGE });
    await expect.poll(() => listener.of("large").length, { interval: 1 }).toBe(n + 1);
  }
});

test("NoisyTransfer's sockets and a slot's watchers that do not read are dropped too", async ({
  server,
  lobby,
}) => {
  const side = (side) => openSocket(`${server.ws}/ws?appID=${lobby}&side=${side}`);
  const [a, b] = [await side("A"), await side("B")];
  const slot = `/${"d".repeat(96)}`;
  const watch = () => openSocket(server.ws + slot, { parse: () => [0] });
  const [deaf, healthy] = [await watch(), await watch()];
  for (const { socket } of [b, deaf]) socket.pause();

  for (const n of range(32)) a.say({ type: "offer", sdp: LARGE + n });
  for (const _ of range(128))
    await fetch(server.url + slot, { method: "PUT", body: new Uint8Array(256_000) });
  for (const { socket } of [b, deaf]) socket.resume();
  expect((await b.closed).reason).toContain("too slowly");
  expect((await deaf.closed).reason).toBe("session_lost");
  await expect.poll(() => healthy.frames.length).toBe(129);
});

test("members that stop reading and then vanish give their part of the budget back", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve();
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [got, downs] = [collect(b.onMessage), collect(b.onDown)];
  for (const round of range(3)) {
    const deaf = await Promise.all(
      range(10).map((n) => openNative(server, lobby, { id: `d${n}` })),
    );
    for (const { socket } of deaf) socket.pause();
    for (const n of range(8)) {
      a.broadcast(new Uint8Array(MiB));
      await expect.poll(() => got.length).toBe(round * 8 + n + 1);
    }
    for (const { socket } of deaf) socket.terminate();
    const online = async () => (await getPresence(server.url, lobby)).filter((peer) => peer.online);
    await expect.poll(online).toHaveLength(2);
  }
  expect(downs).toEqual([]);
});

test("members that never read hold up nobody's mail", async ({ serve, join, lobby }) => {
  const server = await serve();
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [got, downs] = [collect(b.onMessage), [a, b].map((room) => collect(room.onDown))];
  for (const id of ["deaf", "deafer"]) {
    (await openNative(server, lobby, { id, lease: 150_000 })).socket.pause();
    for (const _ of range(14)) a.send(id, new Uint8Array(MiB), { live: true });
  }
  for (const size of [20_000, MiB]) await a.send("b", new Uint8Array(size));
  await expect.poll(() => got.map(({ length }) => length)).toEqual([20_000, MiB]);
  expect(downs).toEqual([[], []]);
});

test("in a full space the dead give way, and those with heartbeats stay", async ({
  serve,
  own,
}) => {
  const server = await serve({ MAX_MEMBERS: 2, ...QUICK });
  const url = `${server.ws}/topics/full`;
  const open = () => openSocket(url, { parse: () => [] });
  const [healthy, dead] = [await open(), await open()];
  const beat = setInterval(() => healthy.socket.send("ping"), 1000);
  own({ close: () => clearInterval(beat) });
  expect((await failureOf(open())).message).toContain("429");
  await sleep(scaled(23_000));
  await open();
  expect((await dead.closed).reason).toContain("silent in a full room");
  expect((await failureOf(open())).message).toContain("429");
  expect(healthy.socket.readyState).toBe(healthy.socket.OPEN);
});
