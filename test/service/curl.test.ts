import { exec } from "node:child_process";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { expect } from "vitest";
import { examplesIn } from "../support/docs.ts";
import { collect, range, test } from "../support/fixtures.ts";
import { batch, openNative } from "../support/sockets.ts";

test("the curl lines of the protocol page send, read and acknowledge", async ({ server }) => {
  const answers = [];
  for (const line of examplesIn("docs/protocol.md", "sh", server)[0].trim().split("\n")) {
    answers.push((await promisify(exec)(line, { env: { PATH: process.env.PATH } })).stdout);
  }
  expect(answers[0]).toBe('{"from":"alice","to":"bob"}');
  expect(readFileSync("docs/protocol.md", "utf8")).toContain(answers[1]);
  expect(answers.slice(2)).toEqual(['{"gaps":[],"messages":[],"cursor":1}', "[]"]);
});

test("the curl lines for feeds publish once, however often they are run", async ({ server }) => {
  const [post, read] = examplesIn("docs/protocol.md", "sh", server)[1].trim().split("\n");
  const run = async (line) =>
    (await promisify(exec)(line, { env: { PATH: process.env.PATH } })).stdout;
  for (const line of [post, post, read]) {
    const answer = (await run(line))
      .replace(/"(cursor|from)":"[^"]*"/g, '"$1":"…"')
      .replace(/\d{13}/, "…");
    expect(readFileSync("docs/protocol.md", "utf8")).toContain(answer);
  }
});

test("plain HTTP and the client exchange text, JSON and bytes", async ({ server, join, lobby }) => {
  const b = await join(server, "b");
  const got = collect(b.onMessage);
  const url = `${server.url}/v1/rooms/${lobby}/mail`;
  const post = (body, type) =>
    fetch(`${url}?to=b`, { method: "POST", body, headers: { "Content-Type": type } });
  await post("a=1&b", "application/x-www-form-urlencoded");
  await post('\ufeff{\r\n "a": "\\u00000:1"\r\n}\r\n', "Application/JSON; charset=utf-8");
  await post(Uint8Array.of(255), "application/octet-stream");
  for (const [body, type] of [
    ["{", "application/json"],
    [Uint8Array.of(255), "text/plain"],
    ["1e999", "application/json"],
  ]) {
    expect((await (await post(body, type)).json()).error.code).toBe("bad_value");
  }
  await expect.poll(() => got).toEqual(["a=1&b", { a: "\u00000:1" }, Uint8Array.of(255)]);

  const headers = { "Signalbox-Secret": "mine" };
  const { from } = await (
    await fetch(`${url}?to=nobody`, { method: "POST", body: "", headers })
  ).json();
  await b.channel(from, "files").send({ bytes: Uint8Array.of(1, 2) });
  expect((await fetch(`${url}?id=${from}`)).status).toBe(403);
  const read = async (cursor) => (await fetch(`${url}?cursor=${cursor}`, { headers })).json();
  // A cursor from another life, which the new mail happens to reach too.
  expect(await read(1)).toEqual({ gaps: [{ reason: "reset" }], messages: [], cursor: 0 });
  expect(await read(0)).toEqual({
    gaps: [],
    messages: [{ seq: 1, from: "b", label: "files", data: { bytes: { $base64: "AQI=" } } }],
    cursor: 1,
  });
  expect(await read(1)).toEqual({ gaps: [], messages: [], cursor: 1 });
});

test.for(["s", "é".repeat(100)])(
  "a page is about 1 MiB as sent, whoever wrote (%#)",
  async (id, { server, lobby }) => {
    const sender = await openNative(server, lobby, { id });
    const tiny = Buffer.concat(Array(40_000).fill(batch(1)));
    await sender.ask(
      "stored",
      ...range(4).map((n) => ({ type: "send", to: "b", n: n + 1, batch: tiny })),
    );
    let cursor = 0;
    while (cursor < 160_000) {
      const text = await (
        await fetch(`${server.url}/v1/rooms/${lobby}/mail?id=b&cursor=${cursor}`)
      ).text();
      const page = JSON.parse(text);
      expect(Buffer.byteLength(text)).toBeLessThan((1 << 20) + 100);
      expect(page.cursor === 160_000 || Buffer.byteLength(text) > 1e6).toBe(true);
      expect([page.messages[0].seq, page.messages.length]).toEqual([
        cursor + 1,
        page.cursor - cursor,
      ]);
      cursor = page.cursor;
    }
  },
);

test.for([
  ["POST", "to=a&to=b", "?to= is given 2 times"],
  ["POST", "to=a&from=me", "?from= is not known here. The sender is ?id="],
  ["POST", "to=a&live=true", "?live= is not known here"],
  ["POST", "to=a&constructor=1", "?constructor= is not known here. This route takes id and to"],
  ["GET", "id=a&cusor=3", "?cusor= is not known here. This route takes id and cursor"],
  ["GET", "id=a&id=b", "?id= is given 2 times"],
])(
  "%s ?%s is refused by name, and stores nothing",
  async ([method, query, cause], { server, lobby }) => {
    const url = `${server.url}/v1/rooms/${lobby}/mail`;
    const { error } = await (await fetch(`${url}?${query}`, { method })).json();
    expect(error).toEqual({ code: "bad_request", message: expect.stringContaining(cause) });
    expect((await (await fetch(`${url}?id=a&_=123`)).json()).messages).toEqual([]);
  },
);

test.for([
  ['{\n  "a": 1,\n}', "is broken at line 3, column 1"],
  ["{'a': 1}", "is broken at line 1, column 2"],
  ['{"private": [1, 2', "ends too early, at line 1, column 18"],
  ["1e999", "a number that is too large"],
  [`[${'{"34":0},'.repeat(60_000)}0]`, "too many objects and arrays"],
])("broken JSON is refused with the place (%#)", async ([body, place], { server, lobby }) => {
  const init = { method: "POST", body, headers: { "Content-Type": "application/json" } };
  const { error } = await (await fetch(`${server.url}/v1/rooms/${lobby}/mail?to=b`, init)).json();
  expect(error.message).toContain(place);
  expect(error.message).not.toContain("private");
});

test.for(["[1,2]", '{"x":1}', "[]"])(
  "a megabyte of %s is parsed",
  async (item, { server, lobby }) => {
    const body = `[${`${item},`.repeat(1e6 / (item.length + 1))}0]`;
    const init = { method: "POST", body, headers: { "Content-Type": "application/json" } };
    expect((await fetch(`${server.url}/v1/rooms/${lobby}/mail?to=b`, init)).status).toBe(201);
  },
);
