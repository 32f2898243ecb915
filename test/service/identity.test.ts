import { expect } from "vitest";
import { getPresence, joinRoom } from "../../client/index.ts";
import { collect, failureOf, test } from "../support/fixtures.ts";

test("a secret always gives the same id, and no secret a random one", async ({ server, join }) => {
  const ids = [];
  for (const secret of ["one", "one", "two", undefined, undefined]) {
    const room = await join(server, undefined, { secret });
    ids.push(room.id);
    room.close();
  }
  // Pinned: stored mail is filed under these ids.
  const digest = await crypto.subtle.digest("SHA-256", Buffer.from("signalbox.v1 id one"));
  expect(ids[0]).toBe(`~${Buffer.from(digest).toString("hex").slice(0, 32)}`);
  expect(ids[1]).toBe(ids[0]);
  expect(new Set(ids).size).toBe(4);
});

test("nobody takes a derived id by name, even before its owner joins", async ({
  server,
  join,
  own,
}) => {
  const { id } = own(await joinRoom(server.url, "elsewhere", { secret: "mine" }));
  await (await join(server, "sender")).send(id, "private");
  for (const via of [{}, { WebSocket: null }]) {
    expect(await failureOf(join(server, id, via))).toMatchObject({ code: "forbidden" });
  }
  expect(await failureOf(join(server, id, { secret: "guess" }))).toMatchObject({
    code: "bad_request",
  });
  const got = collect((await join(server, undefined, { secret: "mine" })).onMessage);
  await expect.poll(() => got).toEqual(["private"]);
});

test("a newer connection replaces the older, which stops for good", async ({
  server,
  join,
  lobby,
}) => {
  const events = collect((await join(server, "watcher")).onPresence);
  const older = await join(server, undefined, { secret: "tab" });
  const closes = collect(older.onClose);
  const newer = await join(server, undefined, { secret: "tab" });
  await expect.poll(() => closes).toMatchObject([{ code: "replaced" }]);
  const got = collect(newer.onMessage);
  await newer.send(newer.id, "mine now");
  await expect.poll(() => got).toEqual(["mine now"]);
  expect(older.errors).toMatchObject([{ code: "replaced" }]);
  expect(await failureOf(older.send("x", 1))).toMatchObject({ code: "closed" });
  expect(events.map(({ type }) => type)).toEqual(["join"]);
  expect((await server.counters(`room:${lobby}`)).wakes).toBe(1);
});

test("a client that was offline when it was replaced does not take its id back", async ({
  server,
  proxyTo,
  join,
}) => {
  const proxy = await proxyTo(server);
  const older = await join(proxy, "a");
  proxy.swallow();
  const newer = await join(server, "a");
  proxy.cut();
  await expect.poll(() => older.errors).toMatchObject([{ code: "replaced" }]);
  await newer.send("b", "still here");
  expect(newer.errors).toEqual([]);
});

const NAMES = [
  "a/b?c#d",
  "..",
  ".",
  "~",
  "~..",
  "__proto__",
  "%2e%2e",
  "100%",
  " x ",
  "a\nb\u2028",
  "\0",
  "'; DROP TABLE mail;--",
  "日本語😀",
  "é".repeat(128),
  "presence",
];

test.for(NAMES)("the name %j works as a room, an id and a label", async (name, { server, own }) => {
  for (const via of [{}, { WebSocket: null }]) {
    const room = own(await joinRoom(server.url, name, { id: name, ...via }));
    const channel = room.channel(name, name.slice(0, 100));
    const got = [];
    channel.onMessage((data, { from }) => got.push([data, from]));
    await channel.send(name);
    await expect.poll(() => got.at(-1)).toEqual([name, name]);
    expect(await getPresence(server.url, name)).toMatchObject([{ id: name, online: true }]);
    room.close();
  }
});

test("names are compared after NFC, with case kept", async ({ server, own }) => {
  const composed = own(await joinRoom(server.url, "caf\u00e9", { id: "Zoe\u0308" }));
  const decomposed = own(await joinRoom(server.url, "cafe\u0301", { id: "zo\u00eb" }));
  const got = collect(composed.onMessage);
  await decomposed.send("Zoe\u0308", "hi");
  await expect.poll(() => got).toEqual(["hi"]);
  expect([...decomposed.peers.keys()]).toEqual(["Zo\u00eb"]);
  expect(await getPresence(server.url, "Caf\u00e9")).toEqual([]);
});

test.for(["", "x".repeat(257), "é".repeat(129), "\ud800", 7, null])(
  "the name %j is refused",
  async (bad, { server, join }) => {
    const room = await join(server, "a");
    for (const work of [
      () => joinRoom(server.url, bad),
      () => join(server, bad),
      () => room.send(bad, 1),
      () => room.channel(bad),
    ]) {
      expect(await failureOf(work)).toMatchObject({
        code: "bad_name",
        message: expect.stringContaining("1 to 256"),
      });
    }
  },
);
