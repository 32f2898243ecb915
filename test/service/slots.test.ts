import { randomBytes } from "node:crypto";
import { expect } from "vitest";
import { HandshakeserverConnector } from "../../client/index.ts";
import { collect, failureOf, range, test } from "../support/fixtures.ts";

const address = () => randomBytes(48).toString("hex");

function pair(serverUrl, options) {
  const [one, two] = [address(), address()];
  const make = (readAddress, writeAddress) =>
    new HandshakeserverConnector({ serverUrl, readAddress, writeAddress, ...options });
  return { a: make(one, two), b: make(two, one), written: two };
}

test("a slot keeps the latest body byte for byte, by any spelling of its address", async ({
  server,
}) => {
  const slot = address();
  const empty = await fetch(`${server.url}/${slot}`);
  expect([
    empty.status,
    empty.headers.get("Access-Control-Allow-Origin"),
    empty.headers.get("Cache-Control"),
  ]).toEqual([404, "*", "no-store"]);
  for (const [i, path] of [
    `/${slot}`,
    `/${slot.toUpperCase()}`,
    `//${slot}`,
    `/${slot}/`,
  ].entries()) {
    const body = new Uint8Array([239, 187, 191, 255, i]);
    const headers = { "Content-Type": "text/html" };
    expect(
      (await fetch(server.url + path, { method: i % 2 ? "POST" : "PUT", body, headers })).status,
    ).toBe(204);
    const response = await fetch(`${server.url}/${slot}`);
    expect(await response.bytes()).toEqual(body);
    expect([response.headers.get("Content-Type"), response.headers.get("Cache-Control")]).toEqual([
      "application/octet-stream",
      "no-store",
    ]);
  }
});

test("ETag, If-None-Match and DELETE", async ({ server }) => {
  const url = `${server.url}/${address()}`;
  const etag = (await fetch(url, { method: "PUT", body: "1" })).headers.get("ETag");
  const status = async (tag) => (await fetch(url, { headers: { "If-None-Match": tag } })).status;
  expect([await status(etag), await status(`"other", W/${etag}`), await status('"other"')]).toEqual(
    [304, 304, 200],
  );
  await fetch(url, { method: "PUT", body: "2" });
  expect(await status(etag)).toBe(200);
  await fetch(url, { method: "DELETE" });
  expect(await status(etag)).toBe(404);
});

test("slot limit: 256 KiB, and a longer body is refused before it has all come", async ({
  server,
}) => {
  const url = `${server.url}/${address()}`;
  expect((await fetch(url, { method: "PUT", body: new Uint8Array(256 * 1024) })).status).toBe(204);
  const over = await fetch(url, { method: "PUT", body: new Uint8Array(256 * 1024 + 1) });
  expect([over.status, (await over.json()).error.message]).toEqual([
    413,
    expect.stringContaining("MAX_SLOT_BYTES"),
  ]);
  const neverEnding = new ReadableStream({
    start: (stream) => stream.enqueue(new Uint8Array(300_000)),
  });
  expect((await fetch(url, { method: "PUT", body: neverEnding, duplex: "half" })).status).toBe(413);
  expect(await (await fetch(url)).bytes()).toHaveLength(256 * 1024);
});

test("a slot expires, and its watcher hears of it", async ({ serve, own }) => {
  const { a, b } = pair((await serve({ SLOT_TTL_SECONDS: 3 })).url);
  const seen = collect((listener) => own({ close: b.watch(listener) }));
  await a.write("soon gone");
  await expect.poll(() => seen).toEqual(["soon gone", null]);
  expect(await b.read()).toBeNull();
});

test("the connector's last write stays, and a bad address is refused at once", async ({
  server,
}) => {
  const { a, b } = pair(`${server.ws}/`);
  expect(await b.read()).toBeNull();
  await Promise.all(range(20).map((n) => a.write({ n })));
  expect([await b.read(), await b.read(), await a.read()]).toEqual([{ n: 19 }, { n: 19 }, null]);
  const bad = () =>
    new HandshakeserverConnector({
      serverUrl: server.url,
      readAddress: "12",
      writeAddress: address(),
    });
  expect(await failureOf(bad)).toMatchObject({ code: "bad_address" });
});

test("watch is pushed each change once, across hibernation and a restart", async ({
  serve,
  own,
}) => {
  const server = await serve();
  let reads = 0;
  const { a, b, written } = pair(server.url, {
    fetch: (url, init) => {
      if (!init.method) reads++;
      return fetch(url, init);
    },
  });
  await a.write(0);
  const seen = collect((listener) => own({ close: b.watch(listener) }));
  await expect.poll(() => seen).toEqual([0]);
  await server.evict(written, "Slot");
  await a.write(1);
  await expect.poll(() => seen).toEqual([0, 1]);
  expect(reads).toBe(0);
  await server.restart();
  await a.write(2);
  await expect.poll(() => seen).toEqual([0, 1, 2]);
});

test("watch reads the slot where there is no WebSocket", async ({ server, own }) => {
  const { a, b } = pair(server.url, { WebSocket: null });
  const seen = collect((listener) => own({ close: b.watch(listener) }));
  await a.write("polled");
  await expect.poll(() => seen).toEqual(["polled"]);
});
