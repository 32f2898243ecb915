// What version 0.2 stored must open for ever: never change the folder v2. write-v2.ts says what is in it.
import { cpSync, rmSync } from "node:fs";
import { describe, expect } from "vitest";
import { secureFeed } from "../../client/e2ee/index.ts";
import * as today from "../../client/index.ts";
import { dataOf, feedsIn, follow } from "../feeds/support.ts";
import { importReleased } from "../released/index.ts";
import { test as base, collect, range, SECRET } from "../support/fixtures.ts";
import { temporaryFolder } from "../support/server.ts";
import { batch, openNative } from "../support/sockets.ts";
import names from "./v2/names.json" with { type: "json" };

const CLIENTS = { today, "version 0.2": await importReleased("0.2", "client/index.ts") };
const { cursors } = names;

const test = base.extend({
  opened: async ({ serve, own }, use) => {
    const folder = temporaryFolder();
    own({ close: () => rmSync(folder, { recursive: true }) });
    cpSync("test/stored/v2", folder, { recursive: true });
    await use(await serve({ ADMIN_TOKEN: SECRET }, { folder }));
  },
});

describe.for(Object.entries(CLIENTS))("for the client of %s", ([, client]) => {
  const { getPresence, joinRoom, openFeed, publish, sendMail } = client;

  test("mail, repeats, lost mail, labels, users and keys", async ({ opened, own }) => {
    const join = async (id) => own(await joinRoom(opened.url, "busy", { id }));
    for (const n of range(40)) {
      const sender = await openNative(opened, "busy", { id: `s${n}`, client: `client of s${n}` });
      await sender.ask("stored", { type: "send", to: "reader", n: 1, batch: batch("a repeat") });
    }
    await sendMail(opened.url, "busy", "keyed", "once", { idempotencyKey: "mail" });
    const [reader, late, keyed] = [await join("reader"), await join("late"), await join("keyed")];
    const [got, gaps, once] = [[], collect(late.onGap), collect(keyed.onMessage)];
    reader.onMessage((data, { seq }) => void got.push(`${seq} ${data}`));
    await Promise.all(["reader", "keyed"].map((id) => late.send(id, "new")));
    await expect.poll(() => got).toEqual(["39 38", "40 kept", "43 kept too", "45 new"]);
    await expect.poll(() => gaps).toEqual([{ reason: "expired", first: 1, last: 2 }]);
    await expect.poll(() => once).toEqual(["once", "new"]);

    const large = [];
    (await join("large")).channel("l", "side").onMessage((...args) => void large.push(args));
    await expect
      .poll(() => large)
      .toEqual([[new Uint8Array(5000).fill(7), { from: "l", user: "lou", seq: 1 }]]);
    expect((await getPresence(opened.url, "busy")).find(({ id }) => id === "l")).toMatchObject({
      user: "lou",
      meta: { name: "Lou" },
      online: false,
    });
  });

  test("entries keep their numbers and cursors, and repeats are known", async ({ opened, own }) => {
    for (const n of range(40, 1)) {
      const writer = await openNative(opened, "feeds", { id: `p${n}`, client: `client of p${n}` });
      const repeat = { type: "publish", feed: {}, n: 1, batch: batch("a repeat") };
      expect(await writer.ask("published", repeat)).toMatchObject([{ seq: n }]);
    }
    const again = await publish(opened.url, "feeds", 44, { idempotencyKey: "entry" });
    expect(again).toEqual({ seq: 44, cursor: cursors.last });

    const room = own(await joinRoom(opened.url, "feeds", { user: "ann" }));
    const feed = openFeed(room);
    const [middle, last] = [cursors.middle, cursors.last].map((after) =>
      follow(openFeed(room), { after }),
    );
    await feed.publish("new");
    const deleted = { reason: "deleted", first: 42, last: 42 };
    await expect.poll(() => middle.events).toEqual([deleted, 43, 44, "new"]);
    await expect.poll(() => last.events).toEqual(["new"]);
    expect(middle.infos[1]).toMatchObject({ cursor: cursors.last });
    feed.onGap(() => {});
    expect(dataOf(await feed.history({ limit: 100 }))).toEqual([...range(41, 1), 43, 44, "new"]);

    const aged = follow(openFeed(room, { label: "aged" }), { after: cursors.expired });
    const dropped = follow(openFeed(room, { label: "dropped" }), { after: cursors.dropped });
    await expect
      .poll(() => [aged.events, dropped.events])
      .toEqual([
        [{ reason: "expired", first: 2, last: 2 }, new Uint8Array(900)],
        [{ reason: "reset" }],
      ]);
    expect(dataOf(await openFeed(room, { user: "ann" }).history())).toEqual(["for ann alone"]);
  });
});

test("a young room's reader goes on from its cursor", async ({ opened }) => {
  const hello = { id: "bob", client: "client of bob", life: names.life, after: 2 };
  const bob = await openNative(opened, "young", hello);
  expect(bob.welcome).toMatchObject({ life: names.life, after: 2, reset: false });
  await expect.poll(() => bob.of("mail")).toMatchObject([{ from: "alice", seq: 3 }]);
  const { messages } = await (await fetch(`${opened.url}/v1/rooms/young/mail?id=bob`)).json();
  expect(messages).toMatchObject([{ seq: 2, data: "héllo" }, { seq: 3 }]);
});

test("a secure feed opens with its key, and the counts are right", async ({ opened, own }) => {
  const room = own(await today.joinRoom(opened.url, "feeds"));
  const sealed = await secureFeed(today.openFeed(room, { label: "sealed" }), names);
  expect(dataOf(await sealed.history())).toEqual(["plain words"]);
  expect(await feedsIn(opened, "feeds")).toMatchObject([
    { entries: 43, last: 44 },
    { label: "aged", entries: 1, last: 3 },
    { label: "sealed", entries: 1 },
    { user: "ann", entries: 1 },
  ]);
});
