import { expect } from "vitest";
import { createToken } from "../../client/token.ts";
import { browserTest } from "../support/browser.ts";
import { range, SECRET, sleep } from "../support/fixtures.ts";
import { openSocket } from "../support/sockets.ts";

const test = browserTest("dialects/page.ts").extend({
  /** A socket that has these topics. */
  subscriber: ({ own, lobby }, use) =>
    use(async (base, topics = [], space = lobby) => {
      const line = own(await openSocket(`${base}/topics/${space}`));
      const mine = crypto.randomUUID();
      for (const topic of [...topics, mine]) line.say({ type: "subscribe", topic });
      /** Resolves when the server has taken all that was said, and gives what came meanwhile. */
      line.settle = async () => {
        line.say({ type: "publish", topic: mine });
        await expect.poll(() => line.frames.at(-1)?.topic).toBe(mine);
        return line.frames.splice(0).slice(0, -1);
      };
      await line.settle();
      return line;
    }),
});

function joinOverTopics([url, rooms]) {
  const listeners = new Map();
  const join = lib.core.createTopicStrategy({
    init() {
      const heard = (text) => {
        const { topic, payload } = JSON.parse(text);
        listeners.get(topic)?.(topic, payload);
      };
      return lib.core.makeSocket(url, heard).ready;
    },
    subscribeTopic(socket, topic, listener) {
      listeners.set(topic, listener);
      socket.send(JSON.stringify({ type: "subscribe", topic }));
      return () => socket.send(JSON.stringify({ type: "unsubscribe", topic }));
    },
    publishTopic(socket, topic, payload, { kind }) {
      socket.send(JSON.stringify({ type: "publish", topic, payload }));
      // One announcement each, so that only subscriptions from before the hibernation can work.
      return kind === "announce" ? { stopAnnouncing: true } : undefined;
    },
  });
  window.rooms = rooms.map((name) => join({ appId: "test", rtcConfig: { iceServers: [] } }, name));
}

test("a Trystero topic client connects peers in two rooms on one socket, across a hibernation", async ({
  server,
  openPage,
  lobby,
}) => {
  const [both, one, two] = await Promise.all(range(3).map(() => openPage()));
  const url = `${server.ws}/topics/${lobby}`;
  await both.evaluate(joinOverTopics, [url, ["one", "two"]]);
  await expect.poll(async () => (await server.counters(`topics:${lobby}`)).frames).toBe(6);
  await server.evict(`topics:${lobby}`);
  await one.evaluate(joinOverTopics, [url, ["one"]]);
  await two.evaluate(joinOverTopics, [url, ["two"]]);
  const peers = (page) =>
    page.evaluate(() => rooms.map((room) => Object.keys(room.getPeers()).length));
  await expect.poll(() => Promise.all([both, one, two].map(peers))).toEqual([[1, 1], [1], [1]]);
  expect(await server.counters(`topics:${lobby}`)).toMatchObject({
    requests: 3,
    wakes: 2,
    rowsWritten: 0,
  });
});

test("every subscriber gets a payload, its sender too, until it unsubscribes", async ({
  server,
  subscriber,
  join,
}) => {
  const [a, b] = [await subscriber(server.ws, ["t", "t"]), await subscriber(server.ws, ["t"])];
  const [otherTopic, otherSpace] = [
    await subscriber(server.ws, ["T"]),
    await subscriber(server.ws, ["t"], "other"),
  ];
  a.say({ type: "publish", topic: "t", payload: { any: [null] } });
  const sent = [{ topic: "t", payload: { any: [null] } }];
  for (const [line, expected] of [
    [a, sent],
    [b, sent],
    [otherTopic, []],
    [otherSpace, []],
  ]) {
    expect(await line.settle()).toEqual(expected);
  }
  b.say({ type: "unsubscribe", topic: "t" });
  b.say({ type: "publish", topic: "t", payload: 1 });
  expect([await b.settle(), await a.settle()]).toEqual([[], [{ topic: "t", payload: 1 }]]);
  expect((await join(server, "native")).peers.size).toBe(0);
});

test("a socket may have the topics of over 100 rooms, and is told its limits", async ({
  server,
  subscriber,
}) => {
  const topics = range(250).map((n) => `${n}`.padStart(40, "x"));
  const [many, bystander] = [await subscriber(server.ws, topics), await subscriber(server.ws)];
  for (const n of range(10)) many.say({ type: "subscribe", topic: `${n}` });
  expect((await many.closed).reason).toMatch(/^too_large: .*256 topics/);
  const long = await subscriber(server.ws);
  for (const n of range(100)) long.say({ type: "subscribe", topic: `${n}`.padEnd(256, "部") });
  expect((await long.closed).reason).toMatch(/^too_large/);
  const large = await subscriber(server.ws);
  large.say({ type: "publish", topic: "t", payload: "é".repeat(600_000) });
  expect((await large.closed).reason).toMatch(/^too_large/);
  expect(await bystander.settle()).toEqual([]);
});

test("guests count against MAX_MEMBERS, and hear nothing once their token has expired", async ({
  serve,
  subscriber,
  lobby,
}) => {
  const server = await serve({ AUTH_SECRET: SECRET, MAX_MEMBERS: 2 });
  const under = async (ttlSeconds) =>
    `${server.ws}/t/${await createToken(SECRET, { room: lobby, ttlSeconds })}`;
  const lasting = await subscriber(await under(600), ["t"]);
  const brief = await subscriber(await under(5), ["t"]);
  const expired = sleep(6100);
  await expect(openSocket(`${await under(600)}/topics/${lobby}`)).rejects.toThrow("429");
  await expired;
  await server.evict(`topics:${lobby}`);
  lasting.say({ type: "publish", topic: "t", payload: 1 });
  expect((await brief.closed).reason).toMatch(/^token_expired/);
  expect([brief.frames, (await lasting.settle()).length]).toEqual([[], 1]);
});
