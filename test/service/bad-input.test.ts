import { expect } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { encodeValue } from "../../protocol/value.ts";
import { collect, failureOf, test } from "../support/fixtures.ts";
import { batch, openNative } from "../support/sockets.ts";

const send = (fields) =>
  encodeValue([{ type: "send", to: "b", n: 1, batch: batch("x"), ...fields }]);

test.for([
  ["text that is not JSON", "hello", "bad_frame"],
  ["null", "null", "bad_frame"],
  ["an unknown type", '[{"type":"steal"}]', "bad_frame"],
  ["deep nesting", "[".repeat(200_000) + "]".repeat(200_000), "bad_frame"],
  ["a false length in a value", '[{"type":"live","batch":"\\u00000:999"}]\nabc', "bad_frame"],
  [
    "a false length in a batch",
    send({ batch: new Uint8Array([255, 255, 255, 255, 1, 0]) }),
    "bad_frame",
  ],
  ["an empty batch", send({ batch: new Uint8Array() }), "bad_frame"],
  ["a wrong type", send({ n: "1" }), "bad_frame"],
  ["an empty recipient", send({ to: "" }), "bad_name"],
  ["an overlong recipient", send({ to: "x".repeat(257) }), "bad_name"],
  [
    "meta that is no value",
    encodeValue([{ type: "meta", meta: new Uint8Array([255]) }]),
    "bad_value",
  ],
  [
    "meta too deep to list",
    encodeValue([{ type: "meta", meta: Buffer.from("[".repeat(256) + "]".repeat(256)) }]),
    "bad_value",
  ],
  ["meta that overflows", encodeValue([{ type: "meta", meta: Buffer.from("1e999") }]), "bad_value"],
  ["a huge frame", new Uint8Array(4 << 20), "too_large"],
])(
  "%s gets its code, stores nothing and harms nobody",
  async ([, data, code], { server, join, lobby }) => {
    const b = await join(server, "b");
    const got = [];
    b.onMessage((text, { seq }) => got.push([text, seq]));
    const raw = await openNative(server, lobby, { id: "a" });
    raw.socket.send(data);
    await expect
      .poll(() => raw.frames.find((frame) => frame.code))
      .toMatchObject({ code, message: expect.any(String) });
    await b.send("b", "fine");
    await expect.poll(() => got).toEqual([["fine", 1]]);
    expect(b.errors).toEqual([]);
  },
);

test("a message that its sender garbled is reported and skipped", async ({
  server,
  join,
  lobby,
}) => {
  const b = await join(server, "b");
  const got = collect(b.onMessage);
  const raw = await openNative(server, lobby, { id: "a" });
  raw.socket.send(send({ batch: new Uint8Array([0, 0, 0, 1, 1, 0, 255, ...batch("next")]) }));
  await expect.poll(() => got).toEqual(["next"]);
  expect([b.errors, b.deliveredUpTo]).toMatchObject([[{ code: "bad_value" }], 2]);
});

test("an unknown version is refused in a way that a browser can read", async ({
  server,
  lobby,
}) => {
  const raw = await openNative(server, lobby, { id: "a" }, { protocol: "signalbox.v2" });
  await raw.closed;
  expect(raw.frames).toMatchObject([{ type: "error", code: "unsupported_version" }]);
});

test.for([
  ["GET", "/v2/rooms/x/presence", 400, "unsupported_version"],
  ["GET", "/v1/rooms//presence", 400, "bad_name"],
  ["GET", "/v1/rooms/%FF/presence", 400, "bad_name"],
  ["GET", `/v1/rooms/${"x".repeat(257)}/presence`, 400, "bad_name"],
  ["GET", "/v1/rooms/x", 400, "bad_request"],
  ["GET", "/v1/rooms/x/mail", 400, "bad_name"],
  ["GET", "/v1/rooms/x/mail?id=a&cursor=-1", 400, "bad_request"],
  ["POST", "/v1/rooms/x/open", 400, "bad_frame"],
  ["GET", "/ws?appID=x&side=C", 400, "bad_request"],
  ["GET", "/abc123", 400, "bad_address"],
  ["PUT", `/${"g".repeat(96)}`, 400, "bad_address"],
  ["GET", "/no/such/route", 404, "not_found"],
])("%s %s is a %i with a code and CORS", async ([method, path, status, code], { server }) => {
  const response = await fetch(server.url + path, { method });
  expect([response.status, response.headers.get("Access-Control-Allow-Origin")]).toEqual([
    status,
    "*",
  ]);
  expect(await response.json()).toEqual({ error: { code, message: expect.any(String) } });
});

test("a wrong URL fails with its cause", async ({ server, proxyTo }) => {
  expect(await failureOf(joinRoom("localhost:8787", "x"))).toMatchObject({ code: "bad_request" });
  expect(await failureOf(joinRoom(`${server.url}/wrong/prefix`, "x"))).toMatchObject({
    code: "not_found",
  });
  const dead = await proxyTo(server);
  await dead.dispose();
  expect(await failureOf(joinRoom(dead.url, "x", { timeoutMs: 300 }))).toMatchObject({
    code: "timeout",
  });
});
