// `sendMail`, `publish`, and the same with plain HTTP.
import { expect } from "vitest";
import { openFeed, publish, sendMail } from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { collect, failureOf, range, SECRET, test } from "../support/fixtures.ts";
import { dataOf, publishAll } from "./support.ts";

async function call(server, path, body, headers) {
  const init = body === undefined ? { headers } : { method: "POST", body, headers };
  const response = await fetch(`${server.url}/v1/rooms/${path}`, init);
  return { status: response.status, ...(await response.json()) };
}

/** The first two requests arrive, and their answers are lost. */
function losingAnswers() {
  let calls = 0;
  return async (...args) => {
    const response = await fetch(...args);
    if (++calls === 1) throw new TypeError("fetch failed");
    return calls === 2 ? new Response("Bad gateway", { status: 502 }) : response;
  };
}

test("a backend's retries store one message, with its bytes", async ({ server, join, lobby }) => {
  const data = { deep: [Uint8Array.of(1, 2)] };
  await sendMail(server.url, lobby, "a b&c", data, { id: "shop", fetch: losingAnswers() });
  const { seq, cursor } = await publish(server.url, lobby, data, {
    label: "+&",
    user: "ann",
    fetch: losingAnswers(),
  });
  await sendMail(server.url, lobby, "a b&c", "end");
  const room = await join(server, "a b&c", { user: "ann" });
  const mail = collect(room.onMessage);
  await expect.poll(() => mail).toEqual([data, "end"]);
  const { entries } = await openFeed(room, { label: "+&", user: "ann" }).history();
  expect(entries).toMatchObject([{ data, seq, cursor }]);
});

test("a refusal is not tried again, and a server that is away is, until the time is up", async ({
  serve,
  lobby,
}) => {
  const server = await serve({ AUTH_SECRET: SECRET });
  let calls = 0;
  const counting = (...args) => ++calls && fetch(...args);
  expect((await failureOf(publish(server.url, lobby, 1, { fetch: counting }))).code).toBe(
    "unauthorized",
  );
  expect(calls).toBe(1);
  const token = await createToken(SECRET, { room: lobby });
  expect(
    (await failureOf(publish(server.url, lobby, new Uint8Array(2 << 20), { token }))).code,
  ).toBe("too_large");
  await server.stop();
  expect((await failureOf(publish(server.url, lobby, 1, { token, timeoutMs: 500 }))).code).toBe(
    "network",
  );
  const published = publish(server.url, lobby, new Uint8Array(1 << 20), {
    token,
    timeoutMs: 60_000,
  });
  await server.start();
  expect((await published).seq).toBe(1);
});

test("a key is remembered across a restart, for one sender and one destination", async ({
  serve,
  lobby,
}) => {
  const server = await serve();
  const key = { "Idempotency-Key": "order 7" };
  const post = (route, body = "paid") => call(server, `${lobby}/${route}`, body, key);
  const first = await post("feed");
  await post("mail?to=a");
  const named = await publish(server.url, lobby, 1, { label: "x", idempotencyKey: " ключ\n" });
  await server.restart();
  expect(await Promise.all([post("feed"), post("feed")])).toEqual([first, first]);
  expect(await publish(server.url, lobby, "paid", { idempotencyKey: "order 7" })).toMatchObject({
    seq: 1,
  });
  expect(await publish(server.url, lobby, 1, { label: "x", idempotencyKey: " ключ\n" })).toEqual(
    named,
  );
  expect((await post("mail?to=a")).status).toBe(201);
  expect((await post("feed", "refunded")).error.message).toMatch("other data");
  expect([first.seq, (await post("feed?id=other")).seq, (await post("feed?label=x")).seq]).toEqual([
    1, 2, 2,
  ]);
  expect((await call(server, `${lobby}/mail?id=a`)).messages).toHaveLength(1);
});

test("a key is forgotten after its time, and a refusal does not use it up", async ({
  serve,
  lobby,
}) => {
  const server = await serve({ IDEMPOTENCY_TTL_SECONDS: 1 });
  const post = () => call(server, `${lobby}/feed`, "x", { "Idempotency-Key": "k" });
  await server.fail({ where: "storage", message: "broken" });
  expect((await post()).status).toBe(500);
  await server.fail();
  const before = Date.now();
  expect((await post()).seq).toBe(1);
  await expect.poll(async () => (await post()).seq).toBe(2);
  expect(Date.now() - before).toBeGreaterThanOrEqual(1000);
});

test("curl reads a feed page by page", async ({ server, join, lobby }) => {
  const read = (query) => call(server, `${lobby}/feed?${query}`);
  const empty = await read("");
  expect(empty).toMatchObject({ gaps: [], entries: [], more: false });
  await call(server, `${lobby}/feed?id=shop`, '{"a":1}', { "Content-Type": "application/json" });
  await publishAll(openFeed(await join(server, "a", { user: "ann" })), range(150));

  const first = await read(`cursor=${empty.cursor}&limit=2`);
  const [time, cursor] = [expect.any(Number), expect.any(String)];
  expect(first.entries).toEqual([
    { seq: 1, from: "shop", time, cursor, data: { a: 1 } },
    { seq: 2, from: "a", user: "ann", time, cursor: first.cursor, data: 0 },
  ]);
  const second = await read(`cursor=${first.cursor}`);
  const third = await read(`cursor=${second.cursor}`);
  expect([second, third].map((page) => [dataOf(page), page.more])).toEqual([
    [range(100, 1), true],
    [range(49, 101), false],
  ]);
  expect(await read(`cursor=${third.cursor}`)).toMatchObject({ entries: [], cursor: third.cursor });
  expect(dataOf(await read("last=3"))).toEqual([147, 148, 149]);
  expect(await read("cursor=other.5&limit=1")).toMatchObject({
    gaps: [{ reason: "reset" }],
    entries: [{ seq: 1 }],
  });
  const refusals = ["cursor=5", "limit=0", "last=-1", "limit=1000000", "after=1", "user="];
  const codes = await Promise.all(refusals.map(async (query) => (await read(query)).error.code));
  expect(codes).toEqual([
    "bad_request",
    "bad_request",
    "bad_request",
    "too_large",
    "bad_request",
    "bad_name",
  ]);
});

test("a backend's keys take nothing of the space for mail", async ({ serve, lobby }) => {
  const server = await serve({ MAX_ROOM_BYTES: 20_000 });
  for (const n of range(300))
    await publish(server.url, lobby, n, n % 2 ? { idempotencyKey: `${n}` } : {});
  await sendMail(server.url, lobby, "b", "fits");
  expect((await publish(server.url, lobby, 1, { idempotencyKey: "1" })).seq).toBe(2);
});
