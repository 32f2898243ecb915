import { describe, expect } from "vitest";
import { openFeed, publish } from "../../client/index.ts";
import { importReleased } from "../released/index.ts";
import { collect, failureOf, range, SECRET, sleep, test } from "../support/fixtures.ts";
import { admin, dataOf, feedsIn, follow, publishAll } from "./support.ts";

describe.for([{}, { WebSocket: null }])("with %o", (transport) => {
  test("all readers see one order, from history into the present", async ({ server, join }) => {
    const rooms = await Promise.all(
      ["a", "b", "c"].map((id) => join(server, id, { user: `${id}!`, ...transport })),
    );
    const feeds = rooms.map((room) => openFeed(room));
    const first = follow(feeds[0]);
    const before = Date.now();
    const { seq, cursor } = await feeds[0].publish({ bytes: Uint8Array.of(1) });
    const time = expect.toSatisfy((time) => time >= before);
    await expect
      .poll(() => first.infos)
      .toStrictEqual([{ from: "a", user: "a!", seq: 1, time, cursor }]);
    expect([seq, first.events]).toEqual([1, [{ bytes: Uint8Array.of(1) }]]);

    const results = [];
    const late = [];
    for (const round of range(20)) {
      if (round % 8 === 4) late.push(follow(feeds[1], { after: cursor }));
      const published = feeds.map((feed, who) =>
        publishAll(
          feed,
          range(5).map((n) => [round, who, n]),
        ),
      );
      results.push(...(await Promise.all(published)).flat());
    }
    for (const { events } of [first, ...late]) await expect.poll(() => events.at(-1)?.[0]).toBe(19);
    await expect.poll(() => first.infos.map(({ seq }) => seq)).toEqual(range(301, 1));
    for (const { events } of late) await expect.poll(() => events).toEqual(first.events.slice(1));
    expect(results.map(({ seq }) => first.events[seq - 1])).toEqual(
      range(300).map((n) => [Math.floor(n / 15), Math.floor(n / 5) % 3, n % 5]),
    );
  });

  test("history pages back, and `last` begins in the middle of a batch", async ({
    server,
    join,
  }) => {
    const feed = openFeed(await join(server, "a", transport));
    expect(await feed.history()).toEqual({ entries: [], more: false });
    await publishAll(feed, range(70));
    await publishAll(feed, range(50, 70));
    const pages = [await feed.history()];
    while (pages[0].more) pages.unshift(await feed.history({ before: pages[0].entries[0].cursor }));
    expect(pages.map(dataOf)).toEqual([range(20), range(50, 20), range(50, 70)]);
    const [some, all, none] = [{ last: 53 }, { last: Infinity, after: null }, {}].map((from) =>
      follow(feed, from),
    );
    await feed.publish(120);
    await expect
      .poll(() => [some.events, all.events, none.events])
      .toEqual([range(54, 67), range(121), [120]]);
  });

  test("a crash, a hibernation and a lost answer neither skip nor repeat", async ({
    serve,
    proxyTo,
    join,
    lobby,
  }) => {
    const server = await serve();
    const proxy = await proxyTo(server);
    const feed = openFeed(await join(proxy, "a", transport));
    const { events } = follow(feed);
    const results = [await feed.publish(0)];
    await server.evict(`room:${lobby}`);
    for (const n of range(4, 1)) {
      const published = publishAll(
        feed,
        [0, 1, 2].map((part) => `${3 * n + part - 2}`.padEnd(200_000)),
      );
      await sleep(5 * n);
      if (n % 2) proxy.cut();
      else await server.restart();
      results.push(...(await published));
    }
    expect(results.map(({ seq }) => seq)).toEqual(range(13, 1));
    await expect.poll(() => events.map(Number)).toEqual(range(13));
  });
});

test("labels and users keep feeds apart, and a user's own is for that user alone", async ({
  server,
  join,
}) => {
  const [tab, phone, other] = await Promise.all(
    ["ann", "ann", "bo"].map((user) => join(server, undefined, { user })),
  );
  const names = [
    {},
    { label: "ann" },
    { user: "ann" },
    { user: "an", label: "n" },
    { label: "__proto__" },
  ];
  const readers = [tab, phone].map((room) => follow(openFeed(room, { user: "ann" })));
  await openFeed(tab).history();
  await openFeed(phone).history();
  for (const [n, name] of names.entries())
    expect((await openFeed(other, name).publish(n)).seq).toBe(1);
  for (const { events } of readers) await expect.poll(() => events).toEqual([2]);

  const theirs = openFeed(other, { user: "ann" });
  const { events } = follow(theirs, { last: 9 });
  expect((await failureOf(theirs.history())).code).toBe("forbidden");
  expect(events).toEqual([{ code: "forbidden" }, { code: "forbidden" }]);
  await openFeed(other, { label: "e\u0301" }).publish("é");
  expect(dataOf(await openFeed(tab, { label: "\u00e9" }).history())).toEqual(["é"]);
});

test("what is subscribed to while offline begins at that moment", async ({
  server,
  proxyTo,
  join,
}) => {
  const proxy = await proxyTo(server);
  let mayConnect = Promise.withResolvers();
  mayConnect.resolve();
  const [a, b] = [
    await join(server, "a"),
    await join(proxy, "b", { token: () => mayConnect.promise }),
  ];
  await openFeed(a).publish("before");
  await sleep(1000);
  mayConnect = Promise.withResolvers();
  proxy.cut();
  await expect.poll(() => b.isConnected).toBe(false);
  const { events } = follow(openFeed(b));
  await openFeed(a).publish("meanwhile");
  mayConnect.resolve();
  await expect.poll(() => events).toEqual(["meanwhile"]);
});

test("stopping and closing end delivery at once, and what was published is still stored", async ({
  server,
  join,
}) => {
  const room = await join(server, "a");
  const [feed, other] = [openFeed(room), openFeed(room)];
  const [taken, closed, witness] = [[], follow(feed), follow(other)];
  const stop = other.subscribe((n) => taken.push(n) === 2 && stop());
  const published = publishAll(feed, range(5));
  const page = feed.history();
  feed.close();
  await room.flush();
  await expect.poll(() => witness.events).toEqual(range(5));
  expect([(await published).length, taken, closed.infos]).toEqual([5, [0, 1], []]);
  for (const failing of [page, feed.publish(5)])
    expect((await failureOf(failing)).code).toBe("closed");
});

test("the largest feed gives way, and a reader behind it gets a gap", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ MAX_FEED_BYTES: 10_000, ADMIN_TOKEN: SECRET });
  const room = await join(server, "a");
  const [quiet, busy] = [openFeed(room, { label: "quiet" }), openFeed(room)];
  const old = await quiet.publish("old");
  const { cursor } = await busy.publish("first");
  for (const n of range(30)) await busy.publish(`${n}`.padEnd(968));
  const [plain, labelled] = await feedsIn(server, lobby);
  expect([plain, labelled]).toMatchObject([{ last: 31 }, { label: "quiet", entries: 1, last: 1 }]);
  expect(plain.bytes).toSatisfy((bytes) => bytes >= 8000 && bytes <= 10_000);

  const { events } = follow(busy, { after: cursor });
  const gap = { reason: "expired", first: 2, last: 31 - plain.entries };
  await expect
    .poll(() => events)
    .toEqual([gap, ...range(plain.entries, gap.last - 1).map((n) => `${n}`.padEnd(968))]);
  const upToDate = follow(quiet, { after: old.cursor });
  expect((await quiet.publish("new")).seq).toBe(2);
  await expect.poll(() => upToDate.events).toEqual(["new"]);

  openFeed(room).subscribe(() => {}, { after: cursor });
  await expect.poll(() => room.errors).toMatchObject([{ code: "gap" }]);
  expect((await failureOf(busy.publish(new Uint8Array(10_000)))).message).toMatch("MAX_FEED_BYTES");
});

test("a room lives while it keeps an entry, and entries go when they are too old", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ MAIL_TTL_SECONDS: 1, FEED_TTL_SECONDS: 8, ADMIN_TOKEN: SECRET });
  const { cursor } = await publish(server.url, lobby, "kept");
  await expect
    .poll(async () => (await server.counters(`room:${lobby}`)).requests)
    .toBeGreaterThan(1);
  const feed = openFeed(await join(server, "a"));
  expect(dataOf(await feed.history())).toEqual(["kept"]);
  await feed.publish("missed");
  await expect.poll(() => feedsIn(server, lobby)).toMatchObject([{ entries: 0, bytes: 0 }]);
  const { events } = follow(feed, { after: cursor });
  await expect.poll(() => events).toEqual([{ reason: "expired", first: 2, last: 2 }]);
});

test("the operator deletes one entry, or one feed", async ({ serve, join, lobby }) => {
  const server = await serve({ ADMIN_TOKEN: SECRET });
  const remove = async (path) => (await admin(server, lobby + path, "DELETE")).status;
  const room = await join(server, "a");
  const feed = openFeed(room, { label: "x" });
  const live = follow(feed);
  const [{ cursor }] = await publishAll(feed, ["a", "b", "c", "d"]);
  await feed.publish("e");
  await openFeed(room).publish("elsewhere");
  const paths = [
    "/feed/2?label=x",
    "/feed/5?label=x",
    "/feed/2?label=x",
    "/feed/9?label=x",
    "/feed?label=y",
  ];
  const mistakes = ["/feed?label=x&seq=3", "/feed/0?label=x", "?feed=x"];
  const statuses = [];
  for (const path of [...paths, ...mistakes]) statuses.push(await remove(path));
  expect(statuses).toEqual([204, 204, 404, 404, 404, 400, 400, 400]);
  expect((await feedsIn(server, lobby))[1]).toMatchObject({
    label: "x",
    entries: 3,
    last: 5,
    subscribers: 1,
  });

  const again = openFeed(room, { label: "x" });
  expect(await again.history({ limit: 3 })).toMatchObject({
    entries: [{ seq: 1 }, { seq: 3 }, { seq: 4 }],
    more: false,
  });
  const { events } = follow(again, { after: cursor });
  const deleted = (seq) => ({ reason: "deleted", first: seq, last: seq });
  await expect.poll(() => events).toEqual([deleted(2), "c", "d", deleted(5)]);

  expect(await remove("/feed?label=x")).toBe(204);
  expect((await feed.publish("anew")).seq).toBe(1);
  const stale = follow(openFeed(room, { label: "x" }), { after: cursor });
  await expect.poll(() => live.events.slice(5)).toEqual([{ reason: "reset" }, "anew"]);
  await expect.poll(() => stale.events).toEqual([{ reason: "reset" }, "anew"]);
  expect([dataOf(await openFeed(room).history()), room.errors]).toEqual([["elsewhere"], []]);
});

test("a feed that is deleted in the middle of a burst holds up no publisher", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve({ ADMIN_TOKEN: SECRET });
  const feed = openFeed(await join(server, "a"));
  const burst = () => range(40).map(() => feed.publish(new Uint8Array(50_000)));
  const published = burst();
  await published[0];
  let isDeleted = false;
  admin(server, `${lobby}/feed`, "DELETE").then(() => {
    isDeleted = true;
  });
  do {
    published.push(...burst());
    await published.at(-40);
  } while (!isDeleted);
  published.push(...burst());
  let results = [];
  Promise.all(published).then((all) => {
    results = all;
  });
  await expect
    .poll(() => results.filter(({ seq }) => seq === 1), { timeout: 15_000 })
    .toHaveLength(2);
});

test("bad input gets a named refusal or a gap, and the room goes on", async ({ serve, join }) => {
  const room = await join(await serve({ MAX_FEEDS: 2, MAX_SUBSCRIPTIONS: 40 }), "a");
  const [feed, other] = [openFeed(room), openFeed(room, { label: "other" })];
  await feed.publish("ours");
  const { cursor } = await other.publish("theirs");
  const refusals = [
    [() => feed.subscribe(() => {}, { after: "garbage" }), "bad_request", "cursor"],
    [() => feed.subscribe(() => {}, { last: -1 }), "bad_request", "last"],
    [() => feed.history({ before: 7 }), "bad_request", "cursor"],
    [() => feed.history({ limit: "9" }), "bad_request", "limit"],
    [() => feed.history({ limit: 1e6 }), "too_large", "MAX_PAGE_ENTRIES"],
    [() => feed.publish(Number.NaN), "bad_value", "NaN"],
    [() => openFeed(room, { label: "third" }).publish(1), "room_full", "MAX_FEEDS"],
    [() => openFeed(room, { label: "x".repeat(256) }), "bad_name", "label"],
    [() => openFeed(room, { user: "" }), "bad_name", "user"],
    [() => openFeed({}), "bad_request", "joinRoom"],
  ];
  for (const [work, code, word] of refusals) {
    expect(await failureOf(work)).toMatchObject({ code, message: expect.stringContaining(word) });
  }
  for (const [count, label] of [
    [41, "short"],
    [20, `${"x".repeat(240)}€`],
  ]) {
    const many = openFeed(room, { label });
    const errors = collect(many.onError);
    for (const _ of range(count)) many.subscribe(() => {});
    await expect.poll(() => errors[0]?.message).toMatch("MAX_SUBSCRIPTIONS");
    many.close();
  }
  const { events } = follow(feed, { after: cursor });
  await expect.poll(() => events).toEqual([{ reason: "reset" }, "ours"]);
  expect(await feed.history({ before: cursor })).toEqual({ entries: [], more: false });
});

test("a released client in the same room notices nothing", async ({ server, join, lobby, own }) => {
  const { joinRoom } = await importReleased("0.1", "client/index.ts");
  const old = own(await joinRoom(server.url, lobby, { id: "old" }));
  const [got, errors] = [[], collect(old.onError)];
  old.onMessage((...args) => got.push(args));
  const room = await join(server, "new", { user: "ann" });
  await openFeed(room).publish("entry");
  await room.send("old", "mail");
  await expect.poll(() => got).toStrictEqual([["mail", { from: "new", seq: 1 }]]);
  expect([[...old.peers.keys()], errors]).toEqual([["new"], []]);
});
