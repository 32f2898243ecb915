// The platform fails too: its allowance is spent, or it is overloaded.
import { expect } from "vitest";
import { getPresence, HandshakeserverConnector } from "../../client/index.ts";
import { importReleased } from "../released/index.ts";
import { collect, failureOf, test } from "../support/fixtures.ts";

const released = await importReleased("0.1", "client/index.ts");

const SPENT = "Exceeded allowed rows written in Durable Objects free tier.";
const FAILURES = [
  ["allowance_spent", { where: "storage", message: SPENT }],
  [
    "allowance_spent",
    { where: "stub", message: "Your account has reached its daily request limit" },
  ],
  [
    "overloaded",
    { where: "storage", message: "Durable Object is overloaded. Too many requests queued." },
  ],
  ["overloaded", { where: "stub", message: "internal error", overloaded: true }],
];

test.for(FAILURES)("%s has its own code and remedy (%j)", async ([code, how], { serve, join }) => {
  const server = await serve();
  await server.fail(how);
  const error = { code, message: expect.stringMatching(/Wait/) };
  for (const via of [{}, { WebSocket: null }]) {
    expect(await failureOf(join(server, "a", via))).toMatchObject(error);
  }
  const response = await fetch(`${server.url}/v1/rooms/x/mail?to=b`, { method: "POST", body: "x" });
  expect([response.status, response.headers.get("Retry-After")]).toEqual([503, "180"]);
  expect(await response.json()).toEqual({ error });
  if (how.where !== "stub") return;
  const address = "a".repeat(96);
  const connector = new HandshakeserverConnector({
    serverUrl: server.url,
    readAddress: address,
    writeAddress: address,
  });
  for (const call of [connector.read(), getPresence(server.url, "x")]) {
    expect(await failureOf(call)).toMatchObject(error);
  }
});

test("a member is told why it is down, and keeps its mail; a released client does not give up", async ({
  serve,
  join,
  own,
  lobby,
}) => {
  const server = await serve();
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const old = own(await released.joinRoom(server.url, lobby, { id: "old" }));
  const [downs, oldDowns, got] = [collect(a.onDown), collect(old.onDown), collect(b.onMessage)];
  await server.fail({ where: "storage", message: SPENT });
  a.send("b", "held");
  const sent = old.send("b", "from the old");
  await expect.poll(() => downs).toMatchObject([{ code: "allowance_spent" }]);
  await expect.poll(() => oldDowns[0]).toMatchObject({ code: "internal" });
  await server.fail();
  await sent;
  await expect.poll(() => got).toEqual(["from the old"]);
  expect([a.isConnected, a.bufferedAmount > 0]).toEqual([false, true]);
});
