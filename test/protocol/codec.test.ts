import * as fc from "fast-check";
import { expect, test } from "vitest";
import { checkBatch, runsOf, without } from "../../durable-objects/log/batches.ts";
import { jsonOf, messagesOf, withBase64 } from "../../durable-objects/log/messages.ts";
import { merge } from "../../durable-objects/log/ranges.ts";
import { whereBroken } from "../../durable-objects/shared/json-syntax.ts";
import { parseHello, parsePacket } from "../../durable-objects/shared/schemas.ts";
import { decodeMessage } from "../../protocol/batch.ts";
import { fromBase64, toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { checkName, nameFromSegment, roomPath } from "../../protocol/names.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { unpack } from "../support/batches.ts";
import { batch } from "../support/sockets.ts";
import { damaged, runs, timeout, value } from "./property.ts";

const property = (title, ...args) =>
  test(title, { timeout }, () => fc.assert(fc.property(...args), runs(500)));
const messages = fc.array(value, { minLength: 1, maxLength: 12 });

property("a value comes back as it went", value, (data) => {
  expect(decodeValue(encodeValue(data))).toEqual(data);
});

property("a batch comes back as it went", messages, (list) => {
  expect(checkBatch(batch(...list), Infinity).count).toBe(list.length);
  expect(unpack(batch(...list), 1).map(({ data }) => data)).toEqual(list);
});

property(
  "taking messages out of a batch keeps the others and their numbers",
  messages,
  fc.array(fc.tuple(fc.nat(14), fc.nat(14))),
  (list, ranges) => {
    const kept = list
      .map((data, i) => [i + 1, data])
      .filter(([seq]) => !ranges.some(([first, last]) => first <= seq && seq <= last));
    const { bytes, first, count } = without(batch(...list), 1, merge(ranges));
    expect(unpack(bytes, first).map(({ seq, data }) => [seq, data])).toEqual(kept);
    expect(count).toBe(kept.length);
    const left = runsOf(bytes, first, [[1, Infinity]]).map(({ first, last }) => [first, last]);
    expect(left).toEqual(merge(kept.map(([seq]) => [seq, seq])));
  },
);

property("a message as JSON is its value, with base64 for its bytes", value, (data) => {
  const [message] = messagesOf(batch(data), 1);
  const wrap = (text) => ({ wrapped: text });
  const replace = (_, item) =>
    item instanceof Uint8Array ? wrap(Buffer.from(item).toString("base64")) : item;
  expect(jsonOf(message, withBase64(wrap))).toBe(JSON.stringify(data, replace));
});

property("base64 comes back as it went", fc.uint8Array(), (bytes) => {
  expect(toBase64Url(bytes)).toBe(Buffer.from(bytes).toString("base64url"));
  expect(fromBase64(toBase64Url(bytes))).toEqual(bytes);
});

property(
  "any name survives a URL",
  fc.oneof(fc.string({ unit: "binary", minLength: 1 }), fc.stringMatching(/^[.~%2e/]{1,4}$/)),
  (name) => {
    const segment = new URL(roomPath(name), "http://host").pathname.split("/")[3];
    expect(nameFromSegment(segment, "name")).toBe(checkName(name, "name"));
  },
);

const packet = messages.map((list) =>
  encodeValue([{ type: "send", to: "b", n: 1, batch: batch(...list) }]),
);
const anyBytes = fc.oneof(
  fc.uint8Array(),
  damaged(value.map(encodeValue)),
  damaged(messages.map((list) => batch(...list))),
  damaged(packet),
);
const decoders = {
  decodeValue,
  parseHello,
  parsePacket,
  checkBatch: (bytes) => unpack(checkBatch(bytes, 1000).bytes, 1),
  decodeMessage: (bytes) => decodeMessage(bytes[0] % 4, bytes.subarray(1)),
};

for (const [name, decode] of Object.entries(decoders)) {
  property(`${name} gives a value or a coded error, for any bytes`, anyBytes, (bytes) => {
    try {
      return decode(bytes) !== undefined;
    } catch (error) {
      return error instanceof SignalboxError;
    }
  });
}

property(
  "JSON is called broken just when the runtime's parser refuses it",
  fc.oneof(
    fc.json(),
    damaged(fc.json().map(toUtf8)).map((bytes) => Buffer.from(bytes).toString()),
  ),
  (text) => {
    let parses = true;
    try {
      JSON.parse(text);
    } catch {
      parses = false;
    }
    expect(whereBroken(text) === undefined).toBe(parses);
  },
);

test("the formats are pinned", () => {
  expect(Buffer.from(encodeValue({ a: [Uint8Array.of(65), "\0"] })).toString()).toBe(
    '{"a":["\\u00000:1","\\u0000\\u0000"]}\nA',
  );
  expect(Buffer.from(batch("a", Uint8Array.of(7), 1)).toString("hex")).toBe(
    "000000010300610000000102000700000001010031",
  );
});

test("JSON as people write it is a value too", () => {
  expect(decodeValue(toUtf8('{\r\n  "a": 1\r\n}\r\n'))).toEqual({ a: 1 });
});

test.for([
  ["deep nesting", "[".repeat(100_000) + "]".repeat(100_000)],
  ["a length beyond the end", '"\\u00000:4000000000"\nabc'],
  ["markers that each claim the same bytes", '["\\u00000:3","\\u00000:3"]\nabc'],
  ["a marker with no bytes", '"\\u00000:1"'],
])("%s is refused", ([, text]) => {
  expect(() => decodeValue(toUtf8(text))).toThrow(/cannot travel/);
});

test("__proto__ stays a key", () => {
  const decoded = decodeValue(toUtf8('{"__proto__":{"polluted":"\\u00000:0"}}\n'));
  expect([Object.keys(decoded), decoded.polluted]).toEqual([["__proto__"], undefined]);
});

test("a page that has added to Object.prototype still decodes and encodes", () => {
  Object.defineProperty(Object.prototype, "extra", {
    value: {},
    enumerable: true,
    writable: true,
    configurable: true,
  });
  let copy = null;
  try {
    copy = decodeValue(encodeValue({ a: { b: 1 } }));
  } finally {
    delete Object.prototype.extra;
  }
  expect(copy).toEqual({ a: { b: 1 } });
});
