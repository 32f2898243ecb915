// What version 1 stored must open for ever: never change the folder v1-busy. write-v1.ts says what is in it.
import { createPrivateKey, createPublicKey } from "node:crypto";
import { cpSync, rmSync } from "node:fs";
import { expect } from "vitest";
import { getPresence, joinRoom, openFeed } from "../../client/index.ts";
import { connect, newKeys, registration } from "../dialects/dcp-clients.ts";
import { test as base, collect, range, SECRET } from "../support/fixtures.ts";
import { temporaryFolder } from "../support/server.ts";
import { batch, openNative, openSocket } from "../support/sockets.ts";
import names from "./v1-busy/names.json" with { type: "json" };

const test = base.extend({
  lobby: "busy",
  folder: async ({ task: _ }, use) => {
    const folder = temporaryFolder();
    cpSync("test/stored/v1-busy", folder, { recursive: true });
    await use(folder);
    rmSync(folder, { recursive: true });
  },
  opened: async ({ folder, serve }, use) => use(await serve({ ADMIN_TOKEN: SECRET }, { folder })),
});

test("partly acknowledged mail, repeats, lost mail and lastSeen", async ({ opened, join }) => {
  const headers = { Authorization: `Bearer ${SECRET}` };
  const { mail } = await (await fetch(`${opened.url}/v1/admin/rooms/busy`, { headers })).json();
  expect(mail).toMatchObject({ messages: 5, bytes: 5 * 32 + "38keptkept toofirstsecond".length });
  const s7 = (await getPresence(opened.url, "busy")).find(({ id }) => id === "s7");
  expect(new Date(s7.lastSeen).getUTCFullYear()).toBe(2099);

  for (const n of range(40)) {
    const sender = await openNative(opened, "busy", { id: `s${n}`, client: `client of s${n}` });
    await sender.ask("stored", { type: "send", to: "reader", n: 1, batch: batch("a repeat") });
  }
  const [reader, late] = [await join(opened, "reader"), await join(opened, "late")];
  const [got, gaps] = [[], collect(late.onGap)];
  reader.onMessage((data, { seq }) => void got.push([seq, data]));
  await late.send("reader", "new");
  await expect
    .poll(() => got)
    .toEqual([
      [39, 38],
      [40, "kept"],
      [43, "kept too"],
      [45, "new"],
    ]);
  await expect.poll(() => gaps).toEqual([{ reason: "expired", first: 1, last: 2 }]);
});

test("a transient member's cursor, and the base of NoisyTransfer's numbers", async ({ opened }) => {
  const client = "client of visitor";
  const hello = { id: "visitor", client, life: client, after: 1, transient: true };
  expect((await openNative(opened, "busy", hello)).welcome).toMatchObject({
    reset: false,
    after: 1,
  });
  const noisy = await openSocket(`${opened.ws}/ws?appID=noisy&side=B&sid=`);
  noisy.say({ type: "hello", deliveredUpTo: 7 });
  await expect.poll(() => noisy.of("deliver")).toMatchObject([{ seq: 8, payload: '"eighth"' }]);
});

test("a DCP vault's key, its response and its waiting request", async ({ opened }) => {
  const response = (id) => fetch(`${opened.url}/dcp/vault/relay/response/${id}`);
  expect(await (await response("answered")).json()).toMatchObject({ encrypted_payload: "eWVz" });
  expect((await response("waiting")).status).toBe(202);
  const [keys, vault] = [await newKeys(), await connect(`${opened.ws}/dcp/vault/ws`)];
  const [, refusal] = await vault.ask("register", registration("vault", keys));
  expect(refusal.message).toContain("Another signing key");
  const privateKey = createPrivateKey({ key: names.vaultKey, format: "jwk" });
  const signing = { privateKey, publicKey: createPublicKey(privateKey) };
  const [type] = await vault.ask("register", registration("vault", { ...keys, signing }));
  expect(type).toBe("ack");
});

test("an old room takes feeds and users", async ({ opened, own }) => {
  const room = own(await joinRoom(opened.url, "busy", { user: "ann" }));
  const [feed, users] = [openFeed(room), []];
  room.onMessage((_, { user }) => users.push(user));
  await Promise.all([feed.publish("first"), room.send(room.id, "mail")]);
  expect((await feed.history()).entries).toMatchObject([{ seq: 1, user: "ann", data: "first" }]);
  await expect.poll(() => users).toEqual(["ann"]);
});
