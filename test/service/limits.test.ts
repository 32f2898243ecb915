import { expect } from "vitest";
import { getPresence, joinRoom } from "../../client/index.ts";
import { collect, failureOf, range, sleep, test } from "../support/fixtures.ts";
import { batch, openNative } from "../support/sockets.ts";

const MiB = 1 << 20;

test("message limit: 1 MiB travels, and one byte more is refused at both ends", async ({
  server,
  join,
  lobby,
}) => {
  const a = await join(server, "a");
  const got = collect(a.onMessage);
  for (const tooBig of [new Uint8Array(MiB + 1), "x".repeat(MiB + 1), "é".repeat(MiB / 2 + 1)]) {
    expect(await failureOf(a.send("a", tooBig))).toMatchObject({
      code: "too_large",
      message: expect.stringContaining(`${MiB}`),
    });
  }
  const raw = await openNative(server, lobby, { id: "raw" });
  raw.say({ type: "send", to: "a", n: 1, batch: batch("small", new Uint8Array(MiB + 1)) });
  await expect.poll(() => raw.of("refused")).toMatchObject([{ code: "too_large" }]);
  await Promise.all([a.send("a", new Uint8Array(MiB)), a.send("a", "x".repeat(MiB))]);
  await expect.poll(() => got.map(({ length }) => length)).toEqual([MiB, MiB]);
});

test("mailbox limit: one sender fills most of 32 MiB, and another still gets through", async ({
  server,
  join,
  lobby,
}) => {
  const hog = await join(server, "hog");
  let stored = 0;
  for (const _ of range(34))
    hog.send("b", new Uint8Array(MiB)).then(
      () => stored++,
      () => {},
    );
  await expect.poll(() => hog.errors).toMatchObject([{ code: "mailbox_full" }]);
  expect(stored).toBe(29);
  await server.evict(`room:${lobby}`);
  await (await join(server, "other")).send("b", new Uint8Array(MiB));
});

test("mailbox limit: empty messages are charged too", async ({ serve, join }) => {
  const a = await join(await serve({ MAX_MAILBOX_BYTES: 3200 }), "a");
  for (const _ of range(200)) a.send("b", "");
  await expect.poll(() => a.errors).toMatchObject([{ code: "mailbox_full" }]);
});

test("room limit: mail to many mailboxes is held, and goes on when there is space", async ({
  serve,
  join,
}) => {
  const server = await serve({ MAX_ROOM_BYTES: 10_000 });
  const a = await join(server, "a");
  await Promise.all(range(3).map((n) => a.send(`m${n}`, "x".repeat(3000))));
  const held = a.send("last", "x".repeat(3000));
  await expect.poll(() => a.errors[0]?.message).toContain("MAX_ROOM_BYTES");
  await (await join(server, "other")).send("last", "small");
  (await join(server, "m0")).onMessage(() => {});
  await held;
});

test("member limit: the next is refused, but not a member who reconnects", async ({
  serve,
  join,
}) => {
  const server = await serve({ MAX_MEMBERS: 2 });
  const [a] = [await join(server, "a"), await join(server, "b")];
  expect(await failureOf(join(server, "c"))).toMatchObject({
    code: "room_full",
    message: expect.stringContaining("MAX_MEMBERS"),
  });
  (await join(server, "b")).close();
  await expect.poll(() => a.peers.size).toBe(0);
  await join(server, "c");
});

test("member limit: visitors are forgotten oldest first, and their mail is not", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ MAX_MEMBERS: 2 });
  for (const n of range(20)) {
    const visitor = await join(server, `v${n}`);
    await visitor.send("owner", n);
    visitor.close();
    await sleep(5);
  }
  const remembered = (await getPresence(server.url, lobby)).map(({ id }) => id);
  expect(remembered.sort()).toEqual(range(7, 13).map((n) => `v${n}`));
  await server.restart();
  const got = [];
  const owner = await join(server, "owner");
  owner.onMessage((n, { seq }) => got.push([n, seq]));
  await owner.send("owner", 20);
  await expect.poll(() => got).toEqual(range(21).map((n) => [n, n + 1]));
});

test("member limit: mail to ever more absent ids is refused, and keeps nobody out", async ({
  serve,
  join,
}) => {
  const server = await serve({ MAX_MEMBERS: 2 });
  const a = await join(server, "a");
  for (const n of range(4)) await a.send(`absent${n}`, n);
  expect(await failureOf(a.send("one more", 1))).toMatchObject({ code: "room_full" });
  const b = await join(server, "b");
  for (const n of range(2)) await b.send(`other${n}`, n);
  expect(await failureOf(b.send("one more", 1))).toMatchObject({ code: "room_full" });
  b.close();
  await expect.poll(() => a.peers.size).toBe(0);
  await join(server, "c");
  await a.send("c", "welcome");
});

test("member limit: ever new ids that write to themselves do not pass it", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ MAX_MEMBERS: 2 });
  const outcomes = [];
  for (const n of range(30)) {
    const visitor = await join(server, `v${n}`);
    outcomes.push(await visitor.send(`v${n}`, "never read").catch(({ code }) => code));
    visitor.close();
    const online = async () => (await getPresence(server.url, lobby)).some(({ online }) => online);
    await expect.poll(online).toBe(false);
  }
  expect(outcomes).toEqual([...Array(8).fill(undefined), ...Array(22).fill("room_full")]);
  expect(await getPresence(server.url, lobby)).toHaveLength(8);
});

test.for([
  { size: MiB, count: 34, mixed: false },
  { size: 10_000, count: 3400, mixed: true },
])(
  "mailbox limit: a label that nobody opens holds up no other mail (%j)",
  async ({ size, count, mixed }, { server, join }) => {
    const [a, b] = [await join(server, "a"), await join(server, "b")];
    const [plain, other] = [collect(b.onMessage), collect(b.channel("a", "other").onMessage)];
    const unopened = a.channel("b", "unopened");
    for (const n of range(count)) {
      unopened.send([n, new Uint8Array(size - 100)]);
      if (mixed) a.send("b", n);
    }
    await expect.poll(() => a.errors).toMatchObject([{ code: "mailbox_full" }]);
    await Promise.all([a.send("b", new Uint8Array(MiB)), a.channel("b", "other").send("too")]);
    await expect.poll(() => [plain.at(-1)?.length, other]).toEqual([MiB, ["too"]]);
    expect(plain.slice(0, -1)).toEqual(mixed ? range(count) : []);

    const late = collect(b.channel("a", "unopened").onMessage);
    await a.flush();
    await expect.poll(() => late.map(([n]) => n)).toEqual(range(count));
  },
);

test.for([
  { labels: 2, size: 1000, count: 20_000 },
  { labels: 40, size: 1_000_000, count: 1 },
])(
  "mailbox limit: nor do several such labels (%j)",
  async ({ labels, size, count }, { server, join }) => {
    const [a, b] = [await join(server, "a"), await join(server, "b")];
    const got = collect(b.onMessage);
    for (const n of range(labels)) {
      const channel = a.channel("b", `${n}`);
      for (const _ of range(count)) channel.send(new Uint8Array(size));
    }
    const plain = a.channel("b");
    plain.send(new Uint8Array(100_000));
    await expect.poll(() => got).toHaveLength(1);
    await plain.flush();
    expect([plain.bufferedAmount, a.bufferedAmount > 0]).toEqual([0, true]);
  },
);

test("room limit: a label that nobody opens leaves space in the room too", async ({
  serve,
  join,
}) => {
  const a = await join(await serve({ MAX_ROOM_BYTES: 100_000 }), "a");
  for (const _ of range(200)) a.channel("b", "unopened").send(new Uint8Array(1000));
  await expect.poll(() => a.errors[0]?.message).toContain("MAX_ROOM_BYTES");
  await a.send("c", new Uint8Array(4000));
});

test("member limit: a mailbox with many senders keeps all their repeats, or is forgotten whole", async ({
  serve,
  lobby,
}) => {
  const server = await serve({ MAX_MEMBERS: 20 });
  const visit = async (id, hello, ...frames) => {
    const member = await openNative(server, lobby, { id, client: id, ...hello });
    await member.ask("stored", ...frames);
    member.close();
    await member.closed;
    return member.welcome;
  };
  const { life } = await visit("inbox");
  const letter = { type: "send", to: "inbox", n: 1, batch: batch("once") };
  for (const n of range(61)) await visit(`s${n}`, {}, letter);
  await visit("inbox", { after: 61 });
  for (const n of range(61)) await visit(`s${n}`);
  for (const n of range(20)) await visit(`visitor${n}`);
  await visit("s0", {}, letter);
  const back = await openNative(server, lobby, { id: "inbox", client: "inbox", life, after: 61 });
  await back.ask("due", { type: "sweep" });
  expect(back.of("mail").length > 0).toBe(back.welcome.reset);
});

test("meta limit: 2 KiB, at a join and afterwards", async ({ server, join, lobby }) => {
  const fits = "x".repeat(2046);
  expect(await failureOf(join(server, "a", { meta: `${fits}x` }))).toMatchObject({
    code: "too_large",
  });
  expect((await server.counters(`room:${lobby}`)).rowsWritten).toBe(0);
  const a = await join(server, "a", { meta: fits });
  expect(await failureOf(() => a.setMeta(`${fits}x`))).toMatchObject({ code: "too_large" });
  expect(await getPresence(server.url, lobby)).toMatchObject([{ meta: fits }]);
});

test("socket rate: a flood is closed, while our client slows down and loses nothing", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ SOCKET_FRAMES_PER_SECOND: 5 });
  const flood = await openNative(server, lobby, { id: "flood" });
  for (const _ of range(300)) flood.say({ type: "sweep" });
  await flood.closed;
  expect(flood.of("slow").length).toBeGreaterThan(0);
  expect(flood.of("error")).toMatchObject([
    { code: "rate_limited", message: expect.stringContaining("SOCKET_FRAMES_PER_SECOND") },
  ]);

  // The burst, and as much debt, come to 100 frames. A client that never paused would be closed.
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [got, downs] = [collect(b.onMessage), collect(a.onDown)];
  for (const n of range(300)) {
    a.send("b", n, { live: true });
    await sleep(5);
  }
  await expect.poll(() => got).toEqual(range(300));
  expect(downs).toEqual([]);
});

test("address rate: requests are refused by name, and our client waits them out", async ({
  serve,
  own,
}) => {
  const server = await serve({ ADDRESS_REQUESTS_PER_SECOND: 1 });
  const from = (address) =>
    fetch(`${server.url}/v1/rooms/x/presence`, {
      headers: address ? { "CF-Connecting-IP": address } : {},
    });
  const refusal = async (address) =>
    (await Promise.all(range(40).map((n) => from(address?.(n))))).find(({ ok }) => !ok);
  const response = await refusal((n) => `2001:db8::${n}`);
  expect([response.status, response.headers.get("Retry-After")]).toEqual([429, "10"]);
  expect((await response.json()).error.message).toContain("ADDRESS_REQUESTS_PER_SECOND");
  expect((await from("2001:db8:0:1::1")).status).toBe(200);

  await refusal();
  const room = own(await joinRoom(server.url, "x", { timeoutMs: 60_000 }));
  expect(room.isConnected).toBe(true);
});

test("address rate: ten seconds' worth of polls by a class of 200 are all answered", async ({
  server,
}) => {
  const statuses = new Set();
  const pupil = async () => {
    for (const _ of range(100)) {
      const response = await fetch(`${server.url}/${"a".repeat(96)}`);
      await response.arrayBuffer();
      statuses.add(response.status);
    }
  };
  await Promise.all(range(20).map(pupil));
  expect([...statuses]).toEqual([404]);
});

test("a number that a client of 0.2 has given up for a full mailbox is not stored after all", async ({
  serve,
  own,
  join,
  lobby,
}) => {
  const server = await serve({ MAX_MAILBOX_BYTES: 1500 });
  const line = own(await openNative(server, lobby, { id: "a", features: ["parts"] }));
  const frame = (n, text) => ({ type: "send", to: "b", n, batch: batch(text.repeat(800)) });
  await line.ask("stored", frame(1, "x"));
  await line.ask("refused", frame(2, "y"));
  const got = collect((await join(server, "b")).onMessage);
  await expect.poll(() => line.of("space")).toHaveLength(1);
  line.say(frame(2, "y"), frame(3, "y"));
  await expect.poll(() => line.of("stored").at(-1).n).toBe(3);
  await expect.poll(() => got.map(([letter]) => letter)).toEqual(["x", "y"]);
  expect(line.of("stored").map(({ n }) => n)).toEqual([1, 3]);
});
