import { exec } from "node:child_process";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { expect } from "vitest";
import { examplesIn } from "../support/docs.ts";
import { collect, test } from "../support/fixtures.ts";

test("the curl lines of the protocol page send, read and acknowledge", async ({ server }) => {
  const answers = [];
  for (const line of examplesIn("docs/protocol.md", "sh", server)[0].trim().split("\n")) {
    answers.push((await promisify(exec)(line, { env: { PATH: process.env.PATH } })).stdout);
  }
  expect(answers[0]).toBe('{"from":"alice","to":"bob"}');
  expect(readFileSync("docs/protocol.md", "utf8")).toContain(answers[1]);
  expect(answers.slice(2)).toEqual(['{"gaps":[],"messages":[],"cursor":1}', "[]"]);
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
