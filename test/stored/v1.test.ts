// What version 1 stored must open for ever: never change the folder v1.
import { cpSync, rmSync } from "node:fs";
import { expect } from "vitest";
import { getPresence, joinRoom, redeemCode } from "../../client/index.ts";
import { collect, test } from "../support/fixtures.ts";
import { temporaryFolder } from "../support/server.ts";
import { batch, openNative } from "../support/sockets.ts";
import names from "./v1/names.json" with { type: "json" };

test("mail, numbering, repeats, presence, a slot and a code open whole", async ({ serve, own }) => {
  const folder = temporaryFolder();
  own({ close: () => rmSync(folder, { recursive: true }) });
  cpSync("test/stored/v1", folder, { recursive: true });
  const server = await serve({}, { folder });

  expect(await getPresence(server.url, "kept")).toEqual([
    { id: "alice", online: false, lastSeen: expect.any(Number) },
    { id: "bob", meta: { name: "Bob" }, online: false, lastSeen: expect.any(Number) },
  ]);
  const alice = own(await openNative(server, "kept", { id: "alice", client: "alice's client" }));
  alice.say(...[1, 2].map((n) => ({ type: "send", to: "bob", n, batch: batch(`batch ${n}`) })));
  const [bob, carol] = await Promise.all(
    ["bob", "carol"].map(async (id) => own(await joinRoom(server.url, "kept", { id }))),
  );
  const got = [];
  bob.onMessage((data, { from, seq }) => void got.push([seq, from, data]));
  await expect
    .poll(() => got)
    .toEqual([
      [1, "alice", "héllo"],
      [3, "alice", { bytes: Uint8Array.of(1, 2) }],
      [4, "alice", "batch 2"],
    ]);
  const labelled = collect(carol.channel("bob", "label").onMessage);
  await expect.poll(() => labelled).toEqual(["for one never seen", "and another"]);

  expect(await (await fetch(`${server.url}/${names.slot}`)).json()).toEqual({ offer: 1 });
  expect(await redeemCode(server.url, names.code)).toMatchObject({ room: names.room });
});
