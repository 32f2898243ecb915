// What an operation reads and writes depends on that operation, and not on the room's history.
import { expect } from "vitest";
import { getPresence } from "../../client/index.ts";
import { collect, costOf, range, SECRET, sleep, test } from "../support/fixtures.ts";
import { batch, openNative } from "../support/sockets.ts";

const send = (to, n, ...messages) => ({ type: "send", to, n, batch: batch(...messages) });
const ack = (first, last = first) => ({ type: "ack", ranges: [[first, last]] });

/** Each writes to all the others. Every second one then reads its mail, and the rest leave it. */
async function allWriteToAll(server, room, size) {
  for (const from of range(size)) {
    const member = await openNative(server, room, { id: `m${from}` });
    await member.ask("stored", ...range(size).map((to) => send(`m${to}`, to + 1, "hello")));
    member.close();
  }
  for (const n of range(size / 2)) {
    const reader = await openNative(server, room, { id: `m${2 * n}`, after: size });
    reader.close();
    await reader.closed;
  }
}

/** The cost of each operation, each as the first thing that a sleeping room does. */
async function costsIn(server, room) {
  const lease = 150_000;
  const sender = await openNative(server, room, { id: "m0", lease });
  await sender.ask("stored", send("full", 1, new Uint8Array(60_000)));
  let reader = null;
  const operations = {
    wake: () => sender.ask("due", { type: "sweep" }),
    "join, known": async () => (reader = await openNative(server, room, { id: "m2", lease })),
    "join, new": () => openNative(server, room, { id: "newcomer", lease }),
    send: () => sender.ask("stored", send("m2", 2, "one more")),
    ack: () => reader.ask("acked", ack(reader.welcome.after + 1)),
    refusal: () => sender.ask("refused", send("full", 3, new Uint8Array(60_000))),
  };
  const costs = {};
  for (const [name, work] of Object.entries(operations)) {
    await server.evict(`room:${room}`);
    costs[name] = await costOf(server, room, work);
    expect(costs[name].wakes).toBe(1);
  }
  return costs;
}

test("a wake, a join, a send, an ack and a refusal read a few rows, in a fresh room and an old one", {
  timeout: 240_000,
}, async ({ serve }) => {
  const server = await serve({ MAX_MAILBOX_BYTES: 100_000, SOCKET_FRAMES_PER_SECOND: 1e6 });
  await allWriteToAll(server, "fresh", 4);
  await allWriteToAll(server, "old", 300);
  const [fresh, old] = [await costsIn(server, "fresh"), await costsIn(server, "old")];
  console.table(Object.keys(old).map((name) => [name, fresh[name].rowsRead, old[name].rowsRead]));
  for (const name of Object.keys(old)) {
    expect(old[name].rowsRead, name).toBeLessThanOrEqual(Math.min(8, fresh[name].rowsRead + 1));
    // A send may move one producer out of the member's row.
    expect(old[name].rowsWritten, name).toBeLessThanOrEqual(fresh[name].rowsWritten + 1);
    expect(old[name].bytesWritten, name).toBeLessThan(3000);
  }
  expect([old.wake.rowsWritten, old.refusal.rowsWritten]).toEqual([0, 0]);
});

test("a room that remembers all that it may still reads a few rows to admit or refuse", async ({
  serve,
  lobby,
}) => {
  const server = await serve({ MAX_MEMBERS: 100 });
  const sender = await openNative(server, lobby, { id: "sender" });
  await sender.ask("stored", ...range(200).map((n) => send(`absent${n}`, n + 1, "x")));
  for (const n of range(250)) {
    const visitor = await openNative(server, lobby, { id: `visitor${n}` });
    await visitor.ask("stored", send("absent0", 1, "a letter"));
    visitor.close();
  }
  await server.evict(`room:${lobby}`);
  const refusals = await costOf(server, lobby, () =>
    sender.ask("refused", ...range(500).map((n) => send(`more${n}`, n + 201, "x"))),
  );
  expect(refusals.rowsRead).toBeLessThan(10);
  await server.evict(`room:${lobby}`);
  const join = await costOf(server, lobby, () => openNative(server, lobby, { id: "one more" }));
  expect(join.rowsRead).toBeLessThan(30);
  expect((await getPresence(server.url, lobby)).length).toBeLessThanOrEqual(220);
});

test.for([
  { count: 890, size: 256, pieces: 890 },
  { count: 200_000, size: 0, pieces: 100 },
])(
  "a batch of $count that is acknowledged in $pieces pieces is not rewritten for each",
  async ({ count, size, pieces }, { serve, lobby }) => {
    const server = await serve({ ADMIN_TOKEN: SECRET });
    const whole = Buffer.concat(Array(count).fill(batch("x".repeat(size))));
    const member = await openNative(server, lobby, { id: "a" });
    await member.ask("stored", { type: "send", to: "a", n: 1, batch: whole });
    const each = count / pieces;
    const { bytesWritten, bytesRead } = await costOf(server, lobby, async () => {
      for (const n of range(pieces - 1))
        await member.ask("acked", ack(n * each + 1, (n + 1) * each));
    });
    console.log({ batch: whole.length, bytesWritten, bytesRead });
    // Each piece writes the member's row.
    expect(bytesWritten).toBeLessThan(2.2 * whole.length + 550 * pieces);
    expect(bytesRead).toBeLessThan(7 * whole.length + 400 * pieces);

    await server.evict(`room:${lobby}`);
    const again = await openNative(server, lobby, { id: "a" });
    await expect.poll(() => again.of("mail")).toHaveLength(1);
    const [{ seq, batch: rest }] = again.of("mail");
    expect([seq, rest.length]).toEqual([count - each + 1, whole.length / pieces]);
  },
);

test("nor is one whose every second message is acknowledged, or several in turn", async ({
  server,
  lobby,
}) => {
  const member = await openNative(server, lobby, { id: "a" });
  const store = (n, count, size) =>
    member.ask("stored", {
      type: "send",
      to: "a",
      n,
      batch: Buffer.concat(Array(count).fill(batch("x".repeat(size)))),
    });
  for (const n of range(9)) await store(n + 1, 890, 256);
  const inTurn = await costOf(server, lobby, async () => {
    for (const n of range(900))
      await member.ask("acked", ack(890 * (n % 9) + Math.floor(n / 9) + 1));
  });
  expect(inTurn.bytesRead).toBeLessThan(3e6);

  await store(10, 200_000, 0);
  const everySecond = (from) => range(130).map((n) => Array(2).fill(8011 + from + 2 * n));
  const scattered = await costOf(server, lobby, async () => {
    for (const n of range(100))
      await member.ask("acked", { type: "ack", ranges: everySecond(260 * n) });
  });
  expect(scattered.bytesWritten).toBeLessThan(8e6);
});

test("what is kept of a batch is charged, the places of its acknowledged messages too", async ({
  serve,
  lobby,
}) => {
  const server = await serve({ ADMIN_TOKEN: SECRET });
  const member = await openNative(server, lobby, { id: "a" });
  const whole = Buffer.concat(Array(8000).fill(batch("")));
  await member.ask("stored", { type: "send", to: "a", n: 1, batch: whole });
  await member.ask("acked", ack(2, 7999));
  const headers = { Authorization: `Bearer ${SECRET}` };
  const { mail } = await (await fetch(`${server.url}/v1/admin/rooms/${lobby}`, { headers })).json();
  expect(mail).toMatchObject({ messages: 2, bytes: 2 * 32 + 7998 * 6 });
});

test("a backlog that has expired is all told as gaps, before any new mail", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ MAIL_TTL_SECONDS: 4 });
  const sender = await openNative(server, lobby, { id: "a" });
  await sender.ask("stored", ...range(900).map((n) => send("b", n + 1, n)));
  await sleep(4000);
  const b = await join(server, "b");
  const [gaps, got] = [collect(b.onGap), collect(b.onMessage)];
  await b.send("b", "new");
  await expect.poll(() => got).toEqual(["new"]);
  expect(gaps.flatMap(({ first, last }) => range(last - first + 1, first))).toEqual(range(900, 1));
});
