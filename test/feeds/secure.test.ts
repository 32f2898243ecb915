import { createCipheriv, createDecipheriv, hkdfSync } from "node:crypto";
import { globSync, readFileSync } from "node:fs";
import { expect } from "vitest";
import { createKey, secureFeed } from "../../client/e2ee/index.ts";
import { joinRoom, openFeed, publish } from "../../client/index.ts";
import { collect, failureOf, range, sleep, test } from "../support/fixtures.ts";
import { dataOf, follow, publishAll } from "./support.ts";

const key = createKey();
const sealed = (room, name) => secureFeed(openFeed(room, name), { key });
const lastOf = async (feed) => dataOf(await feed.history({ limit: 1 }))[0];

test("it is the same feed to its users, and ciphertext to the server", async ({ serve, join }) => {
  const server = await serve();
  const [a, b] = [
    await sealed(await join(server, "a", { user: "ann" })),
    await sealed(await join(server, "b")),
  ];
  const items = range(200).map((n) => ({
    text: "plain words",
    bytes: new Uint8Array(n % 50 ? n : 300_000),
  }));
  const { events, infos } = follow(b, { last: Infinity });
  const results = await publishAll(a, items);
  expect(results.map(({ seq }) => seq)).toEqual(range(200, 1));
  await expect.poll(() => events.length).toBe(200);
  expect(events.map(({ bytes }) => bytes.length)).toEqual(items.map(({ bytes }) => bytes.length));
  expect(infos[7]).toMatchObject({ from: "a", user: "ann", ...results[7] });
  expect(await b.history({ before: results[9].cursor, limit: 2 })).toMatchObject({
    entries: [{ data: items[7] }, { data: items[8] }],
    more: true,
  });
  await server.stop();
  const stored = Buffer.concat(
    globSync(`${server.storage}/**/*.sqlite*`).map((file) => readFileSync(file)),
  );
  expect([stored.length > 1e6, stored.includes("plain words")]).toEqual([true, false]);
});

test("what is forged, changed, replayed or moved is reported and skipped", async ({
  server,
  join,
  own,
}) => {
  const [a, mallory] = [await join(server, "a"), await join(server, "mallory")];
  const [feed, raw] = [await sealed(a), openFeed(a)];
  const elsewhere = own(await joinRoom(server.url, crypto.randomUUID(), { id: "a" }));
  const moved = [];
  for (const [room, name] of [[elsewhere], [a, { label: "other" }]]) {
    await (await sealed(room, name)).publish("moved");
    moved.push(await lastOf(openFeed(room, name)));
  }
  const { events } = follow(feed);
  await feed.publish("first");
  const first = await lastOf(raw);
  const changed = [0, 5, 24, 30, first.length - 1].map((at) => first.with(at, first[at] ^ 1));
  await publishAll(raw, ["not sealed", first.slice(0, 26), first, ...changed, ...moved]);
  await openFeed(mallory).publish(first);
  await (await secureFeed(openFeed(a), { key: createKey() })).publish("another key");
  await feed.publish("last");
  await expect
    .poll(() => events)
    .toEqual(["first", ...Array(12).fill({ code: "tampered" }), "last"]);

  const reader = await sealed(mallory);
  expect(dataOf(await reader.history())).toEqual(["first", "last"]);
  expect(await reader.history({ limit: 2 })).toMatchObject({
    entries: [{ seq: 1 }, { seq: 14 }],
    more: false,
  });

  // This reader never sees the original, only a later entry of its writer.
  const late = follow(await sealed(mallory), { last: 1 });
  await expect.poll(() => late.events).toEqual(["last"]);
  await raw.publish(first);
  await expect.poll(() => late.events).toEqual(["last", { code: "tampered" }]);
});

/** What a holder of the key can make: an entry under the writer of `model`, with any counter. */
function forge(model, lobby, from, counter) {
  const header = Buffer.from(model.subarray(0, 25));
  header.writeBigUInt64BE(BigInt(counter), 17);
  const secret = Buffer.from(key.slice(5), "base64url").subarray(0, 32);
  const info = `signalbox.e2ee.v1 feed${JSON.stringify([lobby, "", ""])}`;
  const derived = Buffer.from(hkdfSync("sha256", secret, header.subarray(1, 17), info, 32));
  const nonce = Buffer.concat([Buffer.alloc(4), header.subarray(17)]);
  const cipher = createCipheriv("aes-256-gcm", derived, nonce);
  cipher.setAAD(Buffer.concat([header, Buffer.from(JSON.stringify([from, ""]))]));
  const sealed = Buffer.concat([cipher.update("\0\0\0\x06\x03\0forged"), cipher.final()]);
  return Buffer.concat([header, sealed, cipher.getAuthTag()]);
}

test.for([
  ["mallory", 2],
  ["mallory", 2 ** 50],
  ["a", 2],
  ["a", 5],
  ["a", 2 ** 50],
])(
  "a key holder who writes as %s, under a's writer with counter %i, silences nobody",
  async ([id, counter], { server, join, lobby }) => {
    const a = await join(server, "a");
    const feed = await sealed(a);
    const { events } = follow(await sealed(await join(server, "b")), { last: Infinity });
    for (const _ of range(10)) await (await sealed(a)).publish("before");
    await feed.publish("first");
    await publish(server.url, lobby, forge(await lastOf(openFeed(a)), lobby, id, counter), { id });
    const late = follow(await sealed(await join(server, "c")), { last: 1 });
    await expect.poll(() => late.events).toEqual(["forged"]);
    await publishAll(feed, ["second", "third"]);
    await expect
      .poll(() => events)
      .toEqual([...Array(10).fill("before"), "first", "forged", "second", "third"]);
    await expect.poll(() => late.events).toEqual(["forged", "second", "third"]);
  },
);

test("for a reader who pages back, the original of a copy stands", async ({
  server,
  join,
  lobby,
}) => {
  const a = await join(server, "a");
  await (await sealed(a)).publish("original");
  await publish(server.url, lobby, await lastOf(openFeed(a)), { id: "a" });
  const reader = await sealed(await join(server, "b"));
  const errors = collect(reader.onError);
  const [copy] = (await reader.history({ limit: 1 })).entries;
  expect((await reader.history({ before: copy.cursor })).entries).toMatchObject([{ seq: 1 }]);
  expect(errors).toMatchObject([{ code: "tampered", message: "Entry 2 was a replay of 1" }]);
  expect((await reader.history()).entries).toMatchObject([{ seq: 1, data: "original" }]);
});

test("an entry opens by the manual's description alone", async ({ server, join, lobby }) => {
  const room = await join(server, "a", { user: "ann" });
  await (await sealed(room, { label: "x" })).publish("hello");
  const entry = Buffer.from(await lastOf(openFeed(room, { label: "x" })));
  const secret = Buffer.from(key.slice(5), "base64url").subarray(0, 32);
  const info = `signalbox.e2ee.v1 feed${JSON.stringify([lobby, "x", ""])}`;
  const derived = Buffer.from(hkdfSync("sha256", secret, entry.subarray(1, 17), info, 32));
  const cipher = createDecipheriv(
    "aes-256-gcm",
    derived,
    Buffer.concat([Buffer.alloc(4), entry.subarray(17, 25)]),
  );
  cipher.setAAD(Buffer.concat([entry.subarray(0, 25), Buffer.from('["a","ann"]')]));
  cipher.setAuthTag(entry.subarray(-16));
  const plain = Buffer.concat([cipher.update(entry.subarray(25, -16)), cipher.final()]);
  expect([entry[0], entry.readBigUInt64BE(17), `${plain}`]).toEqual([
    1,
    1n,
    "\0\0\0\x05\x03\0hello",
  ]);
});

test("bad input is refused, and closing loses nothing", async ({ server, join }) => {
  const room = await join(server, "a");
  expect((await failureOf(secureFeed(openFeed(room), { key: "hunter2" }))).code).toBe("bad_key");
  expect((await failureOf(secureFeed(room, { key }))).code).toBe("bad_request");
  const feed = await sealed(room);
  expect((await failureOf(feed.publish(new Map()))).code).toBe("bad_value");
  expect((await failureOf(feed.history({ limit: 0 }))).code).toBe("bad_request");
  const data = { n: 1 };
  const published = feed.publish(data);
  data.n = 2;
  feed.close();
  await published;
  expect(await lastOf(await sealed(room))).toEqual({ n: 1 });

  const [last, got] = [await sealed(room), []];
  await publishAll(last, range(5));
  last.subscribe((n) => got.push(n) && room.close(), { last: 5 });
  await expect.poll(() => got.length).toBeGreaterThan(0);
  await sleep(100);
  expect(got).toEqual([0]);
});
