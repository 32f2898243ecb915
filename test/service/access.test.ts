import { describe, expect } from "vitest";
import { getPresence, HandshakeserverConnector } from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { collect, failureOf, range, SECRET, sleep, test } from "../support/fixtures.ts";
import { batch, openNative, openSocket } from "../support/sockets.ts";

const TRANSPORTS = [{}, { WebSocket: null }];
const SLOT = "a".repeat(96);

describe.concurrent("tokens", () => {
  test.for(TRANSPORTS)(
    "a token expires under an open connection, and nothing is lost (%j)",
    async (via, { serve, join, lobby, expect }) => {
      const server = await serve({ AUTH_SECRET: SECRET });
      const a = await join(server, "a", {
        token: await createToken(SECRET, { room: "*", sub: "a" }),
      });
      const events = collect(a.onPresence);
      let asked = 0;
      const token = () =>
        createToken(SECRET, { room: lobby, sub: "b", ttlSeconds: asked++ ? 3600 : 4 });
      const b = await join(server, "b", { token, ...via });
      const [toA, toB] = [collect(a.onMessage), collect(b.onMessage)];
      await sleep(5000);
      await Promise.all([a.send("b", 1), b.send("a", 2)]);
      await expect.poll(() => [toA, toB]).toEqual([[2], [1]]);
      expect([asked > 1, b.errors, events.length]).toEqual([true, [], 1]);
    },
  );

  test("an expired socket sends and receives nothing, hibernated or not", async ({
    serve,
    join,
    own,
    lobby,
    expect,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const tokenOf = (sub, ttlSeconds) => createToken(SECRET, { room: "*", sub, ttlSeconds });
    const a = await join(server, "a", { token: await tokenOf("a") });
    const got = collect(a.onMessage);
    const open = async (id) =>
      openNative(
        server,
        lobby,
        { id },
        { headers: { Authorization: `Bearer ${await tokenOf(id, 4)}` } },
      );
    const [awake, reader, writer] = [
      await open("awake"),
      await open("reader"),
      await open("writer"),
    ];
    const noisy = await openSocket(
      `${server.ws}/t/${await tokenOf("A", 4)}/ws?appID=${lobby}&side=A`,
    );
    noisy.say({ type: "hello" });
    const watcher = await openSocket(`${server.ws}/t/${await tokenOf("A", 4)}/${SLOT}`, {
      parse: (data) => JSON.parse(data),
    });
    await sleep(5000);

    await a.send("awake", "secret");
    await server.evict(`room:${lobby}`);
    writer.say({ type: "send", to: "a", n: 1, batch: batch("late") });
    await Promise.all([a.send("reader", "secret"), a.send("A", "secret")]);
    own(
      await fetch(`${server.url}/t/${await tokenOf("a")}/${SLOT}`, {
        method: "PUT",
        body: '[{"type":"secret"}]',
      }).then(() => watcher),
    );
    for (const socket of [awake, reader, writer, noisy, watcher]) {
      expect((await socket.closed).reason).toMatch(/^token_expired/);
      expect(["mail", "deliver", "secret", "stored"].flatMap(socket.of)).toEqual([]);
    }
    await a.send("a", "end");
    await expect.poll(() => got).toEqual(["end"]);
  });

  test.for(TRANSPORTS)(
    "a revoked credential stops the client with one error (%j)",
    async (via, { serve, join, expect }) => {
      const server = await serve({ AUTH_SECRET: SECRET });
      const token = await createToken(SECRET, { room: "*" });
      const room = await join(server, undefined, { token, ...via });
      const closes = collect(room.onClose);
      await server.restart({ AUTH_SECRET: `another ${SECRET}` });
      await expect.poll(() => closes).toMatchObject([{ code: "unauthorized" }]);
      expect(room.errors).toEqual(closes);
    },
  );

  test("tokens and secrets stay out of URLs and logs, and payloads out of logs", async ({
    serve,
    proxyTo,
    join,
    lobby,
    expect,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const proxy = Object.assign(await proxyTo(server), { tap: [] });
    const token = await createToken(SECRET, { room: "*" });
    for (const via of TRANSPORTS) {
      await (await join(proxy, undefined, { token, secret: "MARKER", ...via })).send("x", "MARKER");
      await failureOf(join(proxy, "MARKER", { token, ...via }));
    }
    await getPresence(proxy.url, lobby, { token });
    const connector = new HandshakeserverConnector({
      serverUrl: proxy.url,
      readAddress: SLOT,
      writeAddress: SLOT,
      token,
    });
    await connector.write("MARKER");
    await fetch(`${server.url}/t/${token}x/v1/rooms/MARKER/presence`);
    const requestLines = Buffer.concat(proxy.tap)
      .toString("latin1")
      .match(/(GET|POST|PUT) \S+/g);
    await expect.poll(() => server.logs.join()).toContain("unauthorized");
    for (const text of [requestLines.join(), server.logs.join()]) {
      for (const secret of [token, "MARKER", SECRET]) expect(text).not.toContain(secret);
    }
  });
});

test("createToken refuses a short secret and a bad lifetime", async () => {
  for (const args of [
    ["short", { room: "x" }],
    [SECRET, { room: "x", ttlSeconds: "1h" }],
  ]) {
    expect(await failureOf(createToken(...args))).toMatchObject({ code: "bad_request" });
  }
});

test("a member cannot forge `from`, or touch another's mail", async ({ server, join, lobby }) => {
  const a = await join(server, "a");
  await Promise.all(range(3).map((n) => a.send("b", n)));
  const rogue = await openNative(server, lobby, { id: "rogue" });
  rogue.say(
    { type: "ack", id: "b", to: "b", ranges: [[0, Number.MAX_SAFE_INTEGER]] },
    { type: "send", from: "a", to: "b", n: 1, batch: batch("forged") },
  );
  await expect.poll(() => rogue.of("stored")).toHaveLength(1);
  const got = [];
  (await join(server, "b")).onMessage((data, { from }) => got.push(`${from} ${data}`));
  await expect.poll(() => got).toEqual(["a 0", "a 1", "a 2", "rogue forged"]);
  expect(rogue.of("mail")).toEqual([]);
});
