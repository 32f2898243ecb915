import { expect } from "vitest";
import { getPresence } from "../../client/index.ts";
import { collect, test } from "../support/fixtures.ts";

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
