import { describe, expect } from "vitest";
import { collect, failureOf, range, sleep, test } from "../support/fixtures.ts";
import { batch, openNative } from "../support/sockets.ts";

describe.for([
  { transport: "websocket", via: {} },
  { transport: "http", via: { WebSocket: null } },
])("over $transport", ({ transport, via }) => {
  test("rule 1: mail whose send resolved arrives in order after a restart", async ({
    serve,
    join,
  }) => {
    const server = await serve();
    const a = await join(server, "a", via);
    expect(a.transport).toBe(transport);
    await Promise.all(range(500).map((n) => a.send("b", n)));
    await server.restart();
    await a.send("b", 500);

    const got = [];
    (await join(server, "b", via)).onMessage((data, { from, seq }) => got.push([data, from, seq]));
    await expect.poll(() => got).toEqual(range(501).map((n) => [n, "a", n + 1]));
  });

  test("rule 2: what is sent while the server is down goes out when it is back", async ({
    serve,
    join,
  }) => {
    const server = await serve();
    const [a, b] = [await join(server, "a", via), await join(server, "b", via)];
    const got = collect(b.onMessage);
    await server.stop();
    const sent = Promise.all(range(50).map((n) => a.send("b", n)));
    expect(a.bufferedAmount).toBeGreaterThan(0);
    await server.start();
    await sent;
    expect(a.bufferedAmount).toBe(0);
    await expect.poll(() => got).toEqual(range(50));
  });

  test("rule 3: only mail whose handler has not finished comes again", async ({ server, join }) => {
    const [a, b] = [await join(server, "a", via), await join(server, "b", via)];
    const seen = [];
    b.onMessage((n) => {
      seen.push(n);
      if (n === 1) return new Promise(() => {});
      if (n === 2) throw new Error("thrown");
      if (n === 3) return Promise.reject(new Error("rejected"));
    });
    await Promise.all(range(5).map((n) => a.send("b", n)));
    await expect
      .poll(() => b.errors.map(({ code }) => code))
      .toEqual(["handler_failed", "handler_failed"]);
    expect(seen).toEqual(range(5));
    expect(b.deliveredUpTo).toBe(1);
    b.close();
    await expect.poll(() => a.peers.size).toBe(0);

    const again = collect((await join(server, "b", via)).onMessage);
    await a.send("b", "end");
    await expect.poll(() => again).toEqual([1, "end"]);
  });

  test("rule 3: mail for an unopened channel waits, and holds up no other", async ({
    serve,
    join,
  }) => {
    const server = await serve({ MAX_MAILBOX_BYTES: 4_000_000 });
    const [a, b] = [await join(server, "a", via), await join(server, "b", via)];
    const plain = collect(b.onMessage);
    // More than the delivery window, and than the mailbox.
    const files = a.channel("b", "files");
    for (const n of range(12)) files.send(new Uint8Array(500_000).fill(n));
    await a.send("b", "plain");
    await expect.poll(() => plain).toEqual(["plain"]);
    b.close();
    await expect.poll(() => a.peers.size).toBe(0);

    const later = await join(server, "b", via);
    const again = collect(later.onMessage);
    const got = collect(later.channel("a", "files").onMessage);
    await expect.poll(() => got.map((bytes) => bytes[0])).toEqual(range(12));
    expect(again).toEqual([]);
  });

  test("rule 5: a full mailbox holds the sender, and nobody else", async ({
    serve,
    join,
    lobby,
  }) => {
    const server = await serve({ MAX_MAILBOX_BYTES: "20000" });
    const a = await join(server, "a", via);
    const toC = collect((await join(server, "c", via)).onMessage);
    let stored = 0;
    const sent = range(100).map((n) =>
      a.send("b", { n, text: "x".repeat(1000) }).then(() => stored++),
    );
    await expect.poll(() => a.errors).toMatchObject([{ code: "mailbox_full" }]);
    expect(a.errors[0].message).toContain("MAX_MAILBOX_BYTES");
    await a.send("c", "flows");
    await expect.poll(() => toC).toEqual(["flows"]);
    expect(stored).toBeLessThan(20);
    if (transport === "websocket") await server.evict(`room:${lobby}`);

    const got = collect((await join(server, "b", via)).onMessage);
    await Promise.all(sent);
    await expect.poll(() => got.map(({ n }) => n)).toEqual(range(100));
    expect(a.errors).toHaveLength(1);
  });

  test("rule 6: live messages reach those connected now, and write nothing", async ({
    server,
    join,
    lobby,
  }) => {
    const [a, b, c] = await Promise.all(["a", "b", "c"].map((id) => join(server, id, via)));
    const [toA, toB, toC] = [a, b, c].map((room) => collect(room.onMessage));
    const before = await server.counters(`room:${lobby}`);
    a.send("b", "direct", { live: true });
    a.send("absent", "lost", { live: true });
    a.broadcast("all");
    await expect.poll(() => [toB, toC]).toEqual([["direct", "all"], ["all"]]);
    expect((await server.counters(`room:${lobby}`)).rowsWritten).toBe(before.rowsWritten);

    const late = collect((await join(server, "absent", via)).onMessage);
    await a.send("absent", "durable");
    await expect.poll(() => late).toEqual(["durable"]);
    expect(toA).toEqual([]);
  });

  test("rule 7: JSON values and bytes at any depth make the trip", async ({ server, join }) => {
    const [a, b] = [await join(server, "a", via), await join(server, "b", via)];
    const got = collect(b.onMessage);
    const bytes = new Uint8Array([0, 10, 255, 7]);
    const same = [
      null,
      false,
      0,
      "",
      "\0",
      "\ud800",
      "\ufeffé😀",
      [],
      { a: [{ bytes }] },
      bytes,
      new Uint8Array(),
    ];
    for (const value of same) a.send("b", value);
    a.send("b", [
      bytes.buffer,
      new DataView(bytes.buffer, 1, 2),
      Buffer.from("hi"),
      new Date(0),
      { gone: undefined },
    ]);
    const changed = [
      bytes,
      bytes.slice(1, 3),
      new Uint8Array([104, 105]),
      "1970-01-01T00:00:00.000Z",
      {},
    ];
    await expect.poll(() => got).toStrictEqual([...same, changed]);
  });
});

test("rule 2: the server drops a repeat, across a restart too", async ({ serve, join, lobby }) => {
  const server = await serve();
  for (const _ of range(2)) {
    const raw = await openNative(server, lobby, { id: "a", client: "one" });
    raw.say({ type: "send", to: "b", n: 1, batch: batch("once") });
    await expect.poll(() => raw.of("stored")).toEqual([{ type: "stored", to: "b", n: 1 }]);
    await server.restart();
  }
  const b = await join(server, "b");
  const got = collect(b.onMessage);
  await b.send("b", "end");
  await expect.poll(() => got).toEqual(["once", "end"]);
});

test.for(["sync", "async"])(
  "rule 3: a %s handler that closes the room has still handled its message",
  async (kind, { server, join }) => {
    const [a, b] = [await join(server, "a"), await join(server, "b")];
    b.onMessage(kind === "sync" ? () => b.close() : async () => b.close());
    await Promise.all([a.send("b", 1), a.send("b", 2)]);
    await expect.poll(() => [b.isConnected, a.peers.size]).toEqual([false, 0]);
    const got = collect((await join(server, "b")).onMessage);
    await expect.poll(() => got).toEqual([2]);
  },
);

test("rule 4: expired mail gives a gap before newer mail, once", async ({ serve, join }) => {
  const server = await serve({ MAIL_TTL_SECONDS: 3 });
  const a = await join(server, "a");
  await Promise.all([a.send("b", "old"), a.send("b", "old")]);
  await sleep(3100);
  for (const expected of [[{ reason: "expired", first: 1, last: 2 }, "new"], ["new"]]) {
    const b = await join(server, "b");
    const events = collect((listener) => [b.onMessage(listener), b.onGap(listener)]);
    await a.send("b", "new");
    await expect.poll(() => events).toEqual(expected);
    b.close();
    await expect.poll(() => a.peers.size).toBe(0);
  }
});

test("rule 4: a bare cursor from another life hides nothing, however often it is offered", async ({
  server,
  join,
}) => {
  const a = await join(server, "a");
  await Promise.all(range(5).map((n) => a.send("b", n)));
  const first = await join(server, "b", { deliveredUpTo: 3 });
  const gaps = collect(first.onGap);
  await expect.poll(() => gaps).toEqual([{ reason: "reset" }]);
  first.close();

  const second = await join(server, "b", { deliveredUpTo: 3 });
  const got = collect(second.onMessage);
  await expect.poll(() => got).toEqual(range(5));
  // With no listener for gaps, the loss is still not silent.
  expect(second.errors).toMatchObject([{ code: "gap" }]);
});

test("a true cursor skips what it covers, with no gap", async ({ server, join }) => {
  const a = await join(server, "a");
  (await join(server, "b")).close();
  await Promise.all(range(5).map((n) => a.send("b", n)));
  const b = await join(server, "b", { deliveredUpTo: 3 });
  const got = collect(b.onMessage);
  await expect.poll(() => got).toEqual([3, 4]);
  expect([b.errors, b.deliveredUpTo]).toEqual([[], 5]);
});

test("rule 7: a value that cannot make the trip is refused at the call", async ({
  server,
  join,
}) => {
  const a = await join(server, "a");
  const got = collect(a.onMessage);
  const circle = {};
  circle.self = circle;
  const values = [
    undefined,
    Number.NaN,
    1n,
    () => {},
    Symbol(),
    new Map(),
    [undefined],
    { x: Infinity },
    circle,
  ];
  for (const value of values) {
    expect(await failureOf(a.send("a", value))).toMatchObject({
      name: "SignalboxError",
      code: "bad_value",
    });
    expect(() => a.broadcast(value)).toThrow(/cannot travel/);
    expect(() => a.channel("a").send(value)).toThrow(/cannot travel/);
  }
  expect(a.errors).toHaveLength(values.length);
  await a.send("a", "fine");
  await expect.poll(() => got).toEqual(["fine"]);
});

test("data is copied at the call", async ({ server, join }) => {
  const a = await join(server, "a");
  const got = collect(a.onMessage);
  const bytes = new Uint8Array([1]);
  a.send("a", bytes);
  bytes[0] = 2;
  await expect.poll(() => got).toEqual([new Uint8Array([1])]);
});

test("labels keep uses apart, and a closed channel leaves the room open", async ({
  server,
  join,
}) => {
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [one, two, plain] = [b.channel("a", "one"), b.channel("a", "two"), b].map((tx) =>
    collect(tx.onMessage),
  );
  const channel = a.channel("b", "one");
  channel.send(1);
  channel.close();
  a.channel("b", "two").send(2);
  a.channel("b").send(3);
  await expect.poll(() => [one, two, plain]).toEqual([[1], [2], [3]]);
  expect(await failureOf(() => channel.send(4))).toMatchObject({ code: "NC_TX_SEND" });
});

test("closing still tries to send what waits, and says that it cannot know", async ({
  server,
  join,
}) => {
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const got = collect(b.onMessage);
  const sent = a.send("b", "last words");
  a.close();
  expect(await failureOf(sent)).toMatchObject({ code: "closed" });
  expect(a.errors).toMatchObject([{ code: "closed" }]);
  await expect.poll(() => got).toEqual(["last words"]);
});

test("over HTTP, closing and joining again at once repeats nothing", async ({ server, join }) => {
  const a = await join(server, "a");
  const got = [];
  for (const n of range(20)) {
    const b = await join(server, "b", { WebSocket: null });
    a.send("b", n);
    await new Promise((resolve) =>
      b.onMessage((data) => got.push(data) && data === n && resolve()),
    );
    b.close();
  }
  expect(got).toEqual(range(20));
});

test("rule 4: a gap is reported even if no newer mail comes", async ({ server, join }) => {
  const b = await join(server, "b", { deliveredUpTo: 3 });
  b.onMessage(() => {});
  await expect.poll(() => b.errors).toMatchObject([{ code: "gap" }]);
});

test("a loop that awaits each live message loses none", async ({ server, join }) => {
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const got = collect(b.onMessage);
  for (const n of range(40_000)) await a.send("b", n, { live: true });
  await expect.poll(() => got.length).toBe(40_000);
});
