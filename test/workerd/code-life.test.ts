import { runDurableObjectAlarm, runInDurableObject } from "cloudflare:test";
import { env } from "cloudflare:workers";
import { expect, test } from "vitest";
import { call } from "./support.ts";

const create = async () => (await (await call("/rendezvous/code", { method: "POST" })).json()).code;
const redeem = (code) =>
  call("/rendezvous/redeem", { method: "POST", body: JSON.stringify({ code }) });
const stubOf = (code) => env.SIGNALBOX_CODES.getByName(code);
const stored = (code) =>
  runInDurableObject(stubOf(code), async (_, { storage }) => [
    (await storage.list()).size,
    await storage.getAlarm(),
  ]);

test("a guess stores nothing, and a used or expired code leaves nothing", async () => {
  const [used, expired] = [await create(), await create()];
  expect(await stored(used)).toEqual([1, expect.any(Number)]);
  expect((await redeem(used)).status).toBe(200);
  expect(await runDurableObjectAlarm(stubOf(expired))).toBe(true);
  for (const code of [used, expired, "ACDEFGHJ"]) {
    expect((await redeem(code)).status).toBe(410);
    expect(await stored(code)).toEqual([0, null]);
  }
});
