// `beforeMessage`, in a subclass of the real Room.
import { describe, expect } from "vitest";
import { openFeed, publish, sendMail } from "../../client/index.ts";
import { connect, envelope, newKeys, registration } from "../dialects/dcp-clients.ts";
import { admin, dataOf, follow } from "../feeds/support.ts";
import { importReleased } from "../released/index.ts";
import { test as base, collect, failureOf, forFile, range, SECRET } from "../support/fixtures.ts";
import { startServer } from "../support/server.ts";
import { batch, openNative, openSocket } from "../support/sockets.ts";
import { ownWorker, tokenFor } from "./support.ts";

// What it does is spelt out in each message. "wait" lasts until "go" comes, and "once" is refused the first time.
const WORKER = ownWorker(`
  gate = Promise.withResolvers();
  seen = new Set();
  beforeMessage = (message) => {
    // Keys and signatures are random, and may hold any of the words.
    if (message.data?.type === "register") return true;
    const text = JSON.stringify(message.data);
    if (text.includes("show")) return JSON.stringify(message);
    if (text.includes("bad")) return "No bad words";
    if (text.includes("slow no")) return scheduler.wait(20).then(() => "Not now");
    if (text.includes("slow")) return scheduler.wait(Math.random() * 30).then(() => true);
    if (text.includes("throw")) JSON.parse("secret " + text);
    if (text.includes("fail")) return Promise.reject(new Error("secret " + text));
    if (text.includes("hang")) return new Promise(() => {});
    if (text.includes("wait")) return console.log("waiting in " + message.room) ?? this.gate.promise;
    if (text.includes("go")) this.gate.resolve(true);
    if (text.includes("once")) return this.seen.has(text) || (this.seen.add(text) && "Try later");
    return text.includes("vague") ? message.data.vague : true;
  };`);
const test = base.extend({
  server: forFile(() => startServer({ SIGNALBOX_TIME_SCALE: 0.5, ADMIN_TOKEN: SECRET }, WORKER)),
});
const outcomeOf = (promise) =>
  promise.then(
    () => "ok",
    ({ code, message }) => `${code}: ${message}`,
  );
const BAD = "rejected: No bad words";
const untilWaiting = (server, room) =>
  expect.poll(() => server.logs).toContainEqual(expect.stringContaining(`waiting in ${room}`));

describe.for([{}, { WebSocket: null }])("over %j", (via) => {
  test("text refuses one message, and its neighbours are stored in order", async ({
    server,
    join,
  }) => {
    const [a, b] = [await join(server, "a", via), await join(server, "b")];
    const [mail, feed] = [collect(b.onMessage), openFeed(a)];
    const words = ["fine", "bad", "slow", "slow no", "fine"];
    const texts = range(700).map((n) => `${words[n % 5]} ${n}`);
    const expected = texts.map((_, n) => ["ok", BAD, "ok", "rejected: Not now", "ok"][n % 5]);
    const admitted = texts.filter((_, n) => expected[n] === "ok");
    expect(await Promise.all(texts.map((text) => outcomeOf(a.send("b", text))))).toEqual(expected);
    const published = texts.map((text) => feed.publish(text));
    expect(await Promise.all(published.map(outcomeOf))).toEqual(expected);
    await expect.poll(() => mail).toEqual(admitted);
    const { entries } = await feed.history({ limit: 1000 });
    expect(entries.map(({ data }) => data)).toEqual(admitted);
    for (const { data, cursor } of entries)
      expect((await published[texts.indexOf(data)]).cursor).toBe(cursor);
  });

  test("a refused live message reaches nobody, and its sender is told", async ({
    server,
    join,
  }) => {
    const [a, b] = [await join(server, "a", via), await join(server, "b")];
    const got = collect(b.onMessage);
    for (const text of ["one", "bad", "slow two"]) a.broadcast(text);
    a.send("b", "bad", { live: true });
    a.send("b", "three", { live: true });
    await expect.poll(() => got).toEqual(["one", "slow two", "three"]);
    await expect
      .poll(() => a.errors)
      .toMatchObject(Array(2).fill({ code: "rejected", message: "No bad words" }));
  });
});

test("it is told what each message is, and from whom", async ({ server, join, lobby: room }) => {
  const a = await join(server, "a", { user: "ann" });
  const shown = async (sending) => JSON.parse((await failureOf(sending)).message);
  const common = { room, from: "a", user: "ann" };
  expect(await shown(a.send("b", "show"))).toEqual({
    ...common,
    kind: "mail",
    to: "b",
    data: "show",
  });
  expect(await shown(a.channel("b", "x").send({ show: Uint8Array.of(7) }))).toEqual({
    ...common,
    kind: "mail",
    to: "b",
    label: "x",
    data: { show: { 0: 7 } },
  });
  expect(await shown(openFeed(a, { label: "x", user: "bo" }).publish("show"))).toEqual({
    ...common,
    kind: "entry",
    label: "x",
    owner: "bo",
    data: "show",
  });
  expect(await shown(publish(server.url, room, "show", { id: "backend" }))).toEqual({
    room,
    kind: "entry",
    from: "backend",
    data: "show",
  });
  expect(await outcomeOf(sendMail(server.url, room, "b", "bad"))).toBe(BAD);
  expect(
    (await fetch(`${server.url}/v1/rooms/${room}/feed`, { method: "POST", body: "bad" })).status,
  ).toBe(422);
});

test("a hook that throws, hangs or says anything but true admits nothing, and no payload is logged", async ({
  server,
  join,
}) => {
  const feed = openFeed(await join(server, "a"));
  const items = [
    "throw",
    "first",
    "fail",
    "hang",
    ...[false, null, 1, "", {}].map((vague) => ({ vague })),
    "last",
  ];
  const outcomes = await Promise.all(items.map((item) => outcomeOf(feed.publish(item))));
  expect(outcomes.map((outcome) => /^ok|failed|too long|refused/.exec(outcome)[0])).toEqual([
    "failed",
    "ok",
    "failed",
    "too long",
    ...Array(5).fill("refused"),
    "ok",
  ]);
  expect(dataOf(await feed.history())).toEqual(["first", "last"]);
  await expect.poll(() => server.logs.join()).toMatch(/SyntaxError.*timeout/s);
  expect(server.logs.join()).not.toContain("secret");
});

test("while it awaits, that sender's messages keep their order, and others go on", async ({
  server,
  join,
  lobby,
}) => {
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const { events } = follow(openFeed(b), { last: Infinity });
  const posted = publish(server.url, lobby, "wait by request", { id: "one" });
  await untilWaiting(server, lobby);
  const feed = openFeed(a);
  feed.publish("wait");
  await publish(server.url, lobby, "by another request", { id: "two" });
  feed.publish("behind it");
  await openFeed(b).publish("by b");
  await openFeed(b).publish("go");
  await Promise.all([posted, a.flush()]);
  await expect
    .poll(() => events.filter((text) => text !== "wait by request"))
    .toEqual(["by another request", "by b", "go", "wait", "behind it"]);
});

test("a batch that is sent again gets the same answer, after a restart too", async ({
  serve,
  own,
}) => {
  const server = await serve({}, WORKER);
  const frames = [
    { type: "publish", feed: {}, n: 1, apart: true, batch: batch("fine", "once a", "fine too") },
    { type: "publish", feed: {}, n: 2, apart: true, batch: batch("once b") },
    { type: "publish", feed: {}, n: 3, batch: batch("fine", "once c") },
    { type: "publish", feed: {}, n: 4, prev: 1, batch: batch("last") },
    { type: "send", to: "b", n: 5, apart: true, batch: batch("once d", "fine") },
    { type: "send", to: "b", n: 6, batch: batch("once e") },
  ];
  async function answers() {
    const line = own(await openNative(server, "r", { id: "a", client: "same" }));
    line.say(...frames);
    await expect.poll(() => line.frames.filter(({ n }) => n)).toHaveLength(frames.length);
    return line.frames
      .filter(({ n }) => n)
      .map(({ code, rejected, seq }) => [
        code,
        rejected?.map(({ index }) => index),
        seq || undefined,
      ]);
  }
  const first = await answers();
  expect(first).toEqual([
    [undefined, [1], 1],
    [undefined, [0], undefined],
    ["rejected", undefined, undefined],
    [undefined, undefined, 3],
    [undefined, [0], undefined],
    ["rejected", undefined, undefined],
  ]);
  expect(await answers()).toEqual(first);
  await server.restart();
  expect(await answers()).toEqual(first);
});

test("a request that is repeated with its key gets the same refusal", async ({ server, lobby }) => {
  const post = (data) => outcomeOf(publish(server.url, lobby, data, { idempotencyKey: "k" }));
  expect([await post("once"), await post("once"), await post("mended")]).toEqual([
    "rejected: Try later",
    "rejected: Try later",
    "ok",
  ]);
});

test("a repeat whose refusals may be forgotten is not confirmed", async ({
  server,
  own,
  lobby,
}) => {
  const line = own(await openNative(server, lobby, { id: "a" }));
  const frame = { type: "publish", feed: {}, n: 1, apart: true, batch: batch("bad", "fine") };
  await line.ask("published", frame);
  expect(await line.ask("unpublished", { ...frame, sentAt: 1 })).toMatchObject([{ code: "gap" }]);
});

test("a released client's batch is refused whole", async ({ server, own, lobby }) => {
  const released = await importReleased("0.2", "client/index.ts");
  const room = own(await released.joinRoom(server.url, lobby));
  room.onError(() => {});
  const feed = released.openFeed(room);
  expect(await Promise.all(["fine", "bad"].map((text) => outcomeOf(feed.publish(text))))).toEqual([
    BAD,
    BAD,
  ]);
  await feed.publish("next");
  expect(dataOf(await feed.history())).toEqual(["next"]);
});

test("a user who is revoked while it awaits stores nothing", async ({ serve, join, lobby }) => {
  const server = await serve({ AUTH_SECRET: SECRET, ADMIN_TOKEN: SECRET }, WORKER);
  const token = await tokenFor({ sub: "ann" });
  const outcomes = [
    openFeed(await join(server, "ann", { token })).publish("wait"),
    publish(server.url, lobby, "wait", { token }),
  ].map(outcomeOf);
  await expect.poll(() => server.logs.filter((line) => line.includes("waiting"))).toHaveLength(2);
  await admin(server, `${lobby}/users/ann`, "DELETE");
  const feed = openFeed(await join(server, undefined, { token: await tokenFor() }));
  await feed.publish("go");
  for (const outcome of outcomes) expect(await outcome).toMatch(/^revoked/);
  expect(dataOf(await feed.history())).toEqual(["go"]);
});

const id = (text) => text.padEnd(20, ".");
const announce = (peer, more) => ({
  action: "announce",
  info_hash: id("s"),
  peer_id: id(peer),
  ...more,
});

test.for([
  [
    "topics",
    () => "/topics/s",
    [{ type: "subscribe", topic: "t" }],
    (payload) => ({ type: "publish", topic: "t", payload }),
  ],
  [
    "y-webrtc",
    () => "/y-webrtc/s",
    [{ type: "subscribe", topics: ["t"] }],
    (data) => ({ type: "publish", topic: "t", data }),
  ],
  [
    "uniwrtc",
    () => "/uniwrtc/s",
    [{ type: "join", sessionId: "m" }],
    (text) => ({ type: "chat", text }),
  ],
  [
    "peerjs",
    (name) => `/peerjs/s/peerjs?key=k&id=${name}&token=t`,
    [],
    (payload) => ({ type: "OFFER", dst: "b", payload }),
  ],
  [
    "tracker",
    () => "/tracker/s",
    [announce("b")],
    (offer) => announce("a", { offers: [{ offer_id: id("1"), offer }] }),
  ],
  [
    "noisytransfer",
    (name) => `/ws?appID=s&side=${name === "b" ? "B" : "A"}&sid=1`,
    [{ type: "hello" }],
    (payload) => ({ type: "send", payload }),
  ],
])("it judges what is said in %s", async ([name, path, entering, message], { server, own }) => {
  async function open(peer) {
    const line = own(await openSocket(server.ws + path(peer)));
    if (peer === "b" || name !== "tracker") entering.forEach(line.say);
    return line;
  }
  const [b, refused] = [await open("b"), await open("c")];
  refused.say(message("bad"));
  const where = name === "noisytransfer" ? name : `'${name}'`;
  await expect
    .poll(() => server.logs.some((line) => line.includes(where) && line.includes("rejected")))
    .toBe(true);
  (await open("a")).say(message("slow and fine"));
  await expect.poll(() => JSON.stringify(b.frames)).toContain("slow and fine");
  expect(JSON.stringify(b.frames)).not.toContain("bad");
});

test("it judges DCP's requests, and one that it has awaited for runs once", async ({
  server,
  own,
}) => {
  const vault = own(await connect(`${server.ws}/dcp/v/ws`));
  await vault.ask("register", registration("v", await newKeys()));
  const post = async (request) =>
    (
      await fetch(`${server.url}/dcp/v/relay/request`, {
        method: "POST",
        body: JSON.stringify(request),
      })
    ).status;
  expect(await post({ ...envelope("v"), request_id: "0", encrypted_payload: "bad" })).toBe(401);
  const request = { ...envelope("v"), request_id: "1", encrypted_payload: "slow" };
  expect((await Promise.all([post(request), post(request)])).sort()).toEqual([202, 409]);
  expect(await vault.next()).toEqual(["request", request]);
});
