import { expect } from "vitest";
import { collect, SECRET, test } from "../support/fixtures.ts";

const admin = (server, room, method) =>
  fetch(`${server.url}/v1/admin/rooms/${room}`, {
    method,
    headers: { Authorization: `Bearer ${SECRET}` },
  });

test("statistics count members, transports and waiting mail, and hold no payload", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ ADMIN_TOKEN: SECRET });
  const statistics = async () => (await admin(server, lobby)).json();
  expect((await statistics()).mail).toEqual({ messages: 0, bytes: 0, oldest: null });
  expect((await server.counters(`room:${lobby}`)).rowsWritten).toBe(0);

  (await join(server, "gone")).close();
  const [a, b] = [
    await join(server, "a", { meta: "private" }),
    await join(server, "b", { WebSocket: null }),
  ];
  b.onMessage((text) => (text === "read" ? undefined : new Promise(() => {})));
  const before = Date.now();
  await Promise.all([a.send("b", "read"), a.send("b", "private"), a.send("absent", "private")]);
  await expect.poll(statistics).toEqual({
    members: { online: 2, remembered: 3 },
    transports: { websocket: 1, http: 1 },
    mail: { messages: 2, bytes: 2 * (7 + 32), oldest: expect.toSatisfy((time) => time >= before) },
    feeds: [],
    records: { count: 0, bytes: 0 },
  });
});

test("deleting a room gives each member a gap, and mail goes on from 1", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ ADMIN_TOKEN: SECRET });
  const [a, b] = [await join(server, "a"), await join(server, "b", { WebSocket: null })];
  const gaps = [collect(a.onGap), collect(b.onGap)];
  await a.send("b", "deleted");
  await a.send("absent", "deleted");
  expect((await admin(server, lobby, "DELETE")).status).toBe(204);
  await expect.poll(() => gaps).toEqual([[{ reason: "reset" }], [{ reason: "reset" }]]);
  await a.send("absent", "new");
  const absent = await join(server, "absent");
  expect(
    await new Promise((done) => absent.onMessage((data, { seq }) => done([data, seq]))),
  ).toEqual(["new", 1]);
});

test("a refusal logs one structured line, and messages log none", async ({ serve, join }) => {
  const server = await serve();
  const room = await join(server, "a");
  const got = collect(room.onMessage);
  for (const n of [1, 2, 3]) await room.send("a", n);
  await expect.poll(() => got).toEqual([1, 2, 3]);
  await fetch(`${server.url}/v1/rooms/lobby/mail`);
  await expect
    .poll(() => server.logs)
    .toEqual(["{ event: 'refusal', where: '/v1/rooms/:room/mail', code: 'bad_name' }"]);
});
