// The delivery rules as a TxLike mailbox shows them: the same for the full client and for `signalbox/lite`.
import { describe, expect } from "vitest";
import * as full from "../../client/index.ts";
import * as lite from "../../client/lite.ts";
import { createToken } from "../../client/token.ts";
import { test as base, collect, failureOf, range, SECRET } from "../support/fixtures.ts";

describe.for(Object.entries({ full, lite }))("%s", ([, client]) => {
  const { flush, HandshakeserverConnector, mkMailbox } = client;
  const test = base.extend({
    open: ({ own, lobby }, use) =>
      use(async ({ url }, side, options) => {
        const tx = own(await mkMailbox(url, { room: lobby, side, ...options }));
        return Object.assign(tx, { errors: collect(tx.onError) });
      }),
  });

  test("it keeps the TxLike contract, and what is sent while the server is down", async ({
    serve,
    open,
  }) => {
    const server = await serve();
    const a = await open({ url: `${server.ws}/` }, "A", { sessionId: "x" });
    const [ups, downs, closes] = [a.onUp, a.onDown, a.onClose].map(collect);
    await Promise.all(range(500).map((n) => a.send(n)));
    await server.stop();
    a.send({ hello: 1 });
    expect(await failureOf(flush(a, { timeout: 50 }))).toMatchObject({
      code: "NC_TRANSPORT_FLUSH_TIMEOUT",
    });
    await server.start();
    await flush(a, { timeout: 30_000 });
    expect([a.bufferedAmount, ups.length, downs.length]).toEqual([0, 1, 1]);

    const b = await open(server, "B");
    const got = collect(b.onMessage);
    await expect.poll(() => [got, b.deliveredUpTo]).toEqual([[...range(500), { hello: 1 }], 501]);
    a.close();
    expect(closes).toEqual([undefined]);
    expect(await failureOf(() => a.send(1))).toMatchObject({ code: "NC_TX_SEND" });
  });

  test("only mail whose handler has not finished comes again", async ({ server, open, join }) => {
    const [a, b, watcher] = [await open(server, "A"), await open(server, "B"), await join(server)];
    const seen = [];
    b.onMessage((n) => seen.push(n) === 2 && new Promise(() => {}));
    for (const n of range(4)) a.send(n);
    await expect.poll(() => [seen, watcher.peers.has("B")]).toEqual([range(4), true]);
    b.close();
    await expect.poll(() => watcher.peers.has("B")).toBe(false);
    const again = collect((await open(server, "B")).onMessage);
    a.send("end");
    await expect.poll(() => again).toEqual([1, "end"]);
  });

  test("a cursor from another life gives a gap, and hides nothing", async ({ server, open }) => {
    const a = await open(server, "A");
    await Promise.all(range(5).map((n) => a.send(n)));
    const b = await open(server, "B", { deliveredUpTo: 3 });
    const events = collect((listener) => [b.onGap(listener), b.onMessage(listener)]);
    await expect.poll(() => events).toEqual([{ reason: "reset" }, ...range(5)]);
  });

  test("a full mailbox holds the sender, and loses nothing", async ({ serve, open }) => {
    const server = await serve({ MAX_MAILBOX_BYTES: "20000" });
    const a = await open(server, "A");
    for (const n of range(100)) a.send({ n, text: "x".repeat(1000) });
    await expect.poll(() => a.errors).toMatchObject([{ code: "mailbox_full" }]);
    const got = collect((await open(server, "B")).onMessage);
    await expect.poll(() => got.map(({ n }) => n)).toEqual(range(100));
  });

  test("values and a largest message make the trip, through cuts", async ({
    server,
    proxyTo,
    open,
  }) => {
    const proxy = await proxyTo(server);
    const [a, b] = [await open(proxy, "A"), await open(proxy, "B")];
    const values = [null, "\ud800", { a: [new Uint8Array([0, 10])] }, "x".repeat(1 << 20), 5];
    const got = [];
    b.onMessage((data) => {
      got.push(data);
      proxy.cut();
    });
    for (const value of values) a.send(value);
    expect(() => a.send(undefined)).toThrow(/cannot travel/);
    expect(() => a.send(`${values[3]}x`)).toThrow(/the limit is/);
    await flush(a);
    await expect.poll(() => got).toEqual(values);
  });

  test("a token admits its holder to a mailbox and a slot, and nobody else", async ({
    serve,
    open,
    lobby,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const tokenFor = (room, sub) => () => createToken(SECRET, { room, sub });
    await (await open(server, "A", { token: tokenFor(lobby, "A") })).send("private");
    expect(await failureOf(open(server, "B", { token: tokenFor("other", "B") }))).toMatchObject({
      code: "forbidden",
    });
    const got = collect((await open(server, "B", { token: tokenFor(lobby, "B") })).onMessage);
    await expect.poll(() => got).toEqual(["private"]);

    const address = "a".repeat(96);
    const slot = { serverUrl: server.url, readAddress: address, writeAddress: address };
    const connector = new HandshakeserverConnector({ ...slot, token: tokenFor("*") });
    expect(await connector.read()).toBe(null);
    await connector.write({ type: "offer" });
    expect(await connector.read()).toEqual({ type: "offer" });
    expect(await failureOf(new HandshakeserverConnector(slot).read())).toMatchObject({
      code: "unauthorized",
    });
  });
});

base("lite says that it needs a WebSocket", async ({ server }) => {
  const opening = lite.mkMailbox(server.url, { room: "r", side: "A", WebSocket: null });
  expect((await failureOf(opening)).message).toContain("needs a WebSocket");
});
