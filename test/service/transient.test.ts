import { expect } from "vitest";
import { getPresence, joinRoom } from "../../client/index.ts";
import { importReleased } from "../released/index.ts";
import { collect, test } from "../support/fixtures.ts";
import { openNative } from "../support/sockets.ts";

const transient = { transient: true };

test("transient members meet, talk live and leave without a row", async ({
  server,
  join,
  lobby,
}) => {
  const [a, b] = [await join(server, "a", transient), await join(server, "b", transient)];
  const got = collect(b.onMessage);
  a.broadcast("live");
  await expect.poll(() => got).toEqual(["live"]);
  expect([...b.peers.keys()]).toEqual(["a"]);
  for (const room of [a, b]) room.close();
  await expect.poll(() => getPresence(server.url, lobby)).toEqual([]);
  expect((await server.counters(`room:${lobby}`)).rowsWritten).toBe(0);
});

test("their mail is durable, whether it first comes while they are here or away", async ({
  serve,
  proxyTo,
  join,
}) => {
  const server = await serve();
  const proxy = await proxyTo(server);
  const [here, away] = [
    await join(server, "here", transient),
    await join(proxy, "away", transient),
  ];
  const [got, gaps] = [
    [here, away].map((room) => collect(room.onMessage)),
    [here, away].map((room) => collect(room.onGap)),
  ];
  proxy.swallowing = true;
  proxy.cut();
  const sender = await join(server, "sender", transient);
  await server.restart();
  await Promise.all([sender.send("here", 1), sender.send("away", 1)]);
  await server.restart();
  proxy.swallowing = false;
  proxy.cut();
  await Promise.all([sender.send("here", 2), sender.send("away", 2)]);
  await expect
    .poll(() => got)
    .toEqual([
      [1, 2],
      [1, 2],
    ]);
  expect(gaps).toEqual([[], []]);

  await server.wipe();
  await expect.poll(() => gaps).toEqual([[{ reason: "reset" }], [{ reason: "reset" }]]);
});

test("a wipe whose welcome is lost is still a gap, and hides no new mail", async ({
  serve,
  lobby,
  join,
}) => {
  const server = await serve();
  const hello = { id: "t", client: "one client", transient: true };
  const { welcome } = await openNative(server, lobby, hello);
  await (await join(server, "sender")).send("t", "old");
  await server.wipe();

  const cursor = { ...hello, life: welcome.life, after: 1 };
  await openNative(server, lobby, cursor);
  const sender = await join(server, "other sender");
  for (const text of ["first", "second"]) await sender.send("t", text);
  const back = await openNative(server, lobby, cursor);
  expect(back.welcome).toMatchObject({ reset: true, after: 0 });
  await expect.poll(() => back.of("mail").map(({ seq }) => seq)).toEqual([1, 2]);
});

test.for([
  ["today's", { joinRoom }],
  ["the released", await importReleased("0.1", "client/index.ts")],
])(
  "%s client that was offline when a newer took its id is replaced on its return",
  async ([, client], { server, proxyTo, join, lobby, own }) => {
    const proxy = await proxyTo(server);
    const older = own(await client.joinRoom(proxy.url, lobby, { id: "t", ...transient }));
    const closes = collect(older.onClose);
    older.onError(() => {});
    proxy.swallowing = true;
    proxy.cut();
    const newer = await join(server, "t", transient);
    proxy.swallowing = false;
    proxy.cut();
    await expect.poll(() => closes).toMatchObject([{ code: "replaced" }]);
    expect([newer.isConnected, newer.errors]).toEqual([true, []]);
  },
);
