// Events, for `onEvents` and for a webhook whose signatures the published library checks.
import { Webhook } from "standardwebhooks";
import { expect } from "vitest";
import { openFeed, publish, sendMail } from "../../client/index.ts";
import { admin, publishAll } from "../feeds/support.ts";
import { test as base, costOf, range, SECRET } from "../support/fixtures.ts";
import { ownWorker, startReceiver, WEBHOOK_SECRET } from "./support.ts";

const bodyOf = ({ body, headers }) => new Webhook(WEBHOOK_SECRET).verify(body, headers);
/** Those that it has taken, each once, as a receiver should count them. */
const eventsAt = (receiver) => [
  ...new Map(
    receiver
      .taken()
      .flatMap((request) => bodyOf(request).data.events)
      .map((event) => [event.id, event]),
  ).values(),
];

const test = base.extend({
  receiver: async ({ own }, use) => use(own(await startReceiver())),
  start: ({ serve, receiver }, use) =>
    use((variables, worker) =>
      serve(
        {
          WEBHOOK_URL: `${receiver.url}/hook`,
          WEBHOOK_SECRET,
          ADMIN_TOKEN: SECRET,
          SIGNALBOX_TIME_SCALE: 0.1,
          ...variables,
        },
        worker,
      ),
    ),
});

test("each kind of event comes signed, in order, with its fields", async ({
  start,
  receiver,
  join,
  lobby,
}) => {
  const server = await start({ WEBHOOK_EVENTS: "*", SIGNALBOX_TIME_SCALE: 1 });
  const ann = await join(server, "a", { user: "ann" });
  await openFeed(ann, { label: 'x"\n' }).publish({ text: "hi", bytes: Uint8Array.of(1) });
  await publish(server.url, lobby, "own", { user: "bo", id: "backend" });
  await ann.send("a", "to one who is here");
  await ann.send("away", "never in an event");
  await expect.poll(() => eventsAt(receiver)).toHaveLength(4);
  expect(bodyOf(receiver.requests.at(-1))).toMatchObject({
    type: "events",
    timestamp: expect.stringMatching(/^\d{4}-.*Z$/),
    data: { room: lobby, online: ["ann"] },
  });
  await admin(server, `${lobby}/feed/1?user=bo`, "DELETE");
  await admin(server, `${lobby}/feed?user=bo`, "DELETE");
  ann.close();
  const common = { id: expect.any(String), time: expect.closeTo(Date.now(), -5) };
  await expect
    .poll(() => eventsAt(receiver))
    .toEqual(
      [
        { type: "member.joined", from: "a", user: "ann" },
        {
          type: "entry.published",
          label: 'x"\n',
          seq: 1,
          from: "a",
          user: "ann",
          data: { text: "hi", bytes: { $base64: "AQ==" } },
        },
        { type: "entry.published", owner: "bo", seq: 1, from: "backend", data: "own" },
        { type: "mail.waiting", to: "away", seq: 1, from: "a", user: "ann" },
        { type: "entry.removed", owner: "bo", seq: 1 },
        { type: "entry.removed", owner: "bo" },
        { type: "member.left", from: "a", user: "ann" },
      ].map((event) => ({ ...common, ...event })),
    );
});

test("a burst comes whole, in requests that any server takes, and by default with no member's moves", async ({
  start,
  receiver,
  join,
}) => {
  const feed = openFeed(await join(await start(), "a"));
  const items = range(6000).map((n) =>
    n % 1500 ? (n % 100 ? n : "\x01".repeat(5000)) : "x".repeat(60_000),
  );
  await publishAll(feed, items);
  await expect.poll(() => eventsAt(receiver).length, { interval: 200 }).toBe(items.length);
  expect(eventsAt(receiver).map(({ data }) => data)).toEqual(items);
  expect(receiver.requests.length).toBeLessThan(100);
  expect(Math.max(...receiver.requests.map(({ body }) => body.length))).toBeLessThan(100_000);
});

test("a receiver that refuses, hangs, redirects or is gone gets the same request again, and holds up nobody", async ({
  start,
  receiver,
  join,
  lobby,
}) => {
  const answers = [
    500,
    "hang",
    [307, { Location: "/elsewhere" }],
    410,
    [429, { "Retry-After": "2" }],
  ];
  receiver.answer = () => answers.shift() ?? 200;
  const server = await start();
  const feed = openFeed(await join(server, "a"));
  await feed.publish(0);
  await expect.poll(() => receiver.requests).toHaveLength(2);
  for (const n of range(20, 1)) await feed.publish(n);
  await expect
    .poll(async () => (await (await admin(server, lobby)).json()).events.webhook)
    .toMatchObject({ waiting: 21, problem: "It answered 429" });
  await expect.poll(() => eventsAt(receiver).map(({ data }) => data)).toEqual(range(21));
  const { requests } = receiver;
  expect(new Set(requests.slice(0, 6).map(({ headers }) => headers["webhook-id"])).size).toBe(1);
  expect(requests[5].at - requests[4].at).toBeGreaterThan(1900);
  expect(new Set(requests.map(({ path }) => path))).toEqual(new Set(["/hook"]));
  expect(server.logs.join()).not.toContain(WEBHOOK_SECRET);
});

test.for(["hang", 503])(
  "after a crash while it answers %s, they come with no request to wake the room",
  async (answer, { start, receiver }) => {
    receiver.answer = () => answer;
    const server = await start();
    await publish(server.url, "team/7", "kept");
    await expect.poll(() => receiver.requests).not.toEqual([]);
    await server.stop();
    receiver.answer = () => 200;
    await server.start();
    await expect
      .poll(() => receiver.taken().map(bodyOf))
      .toMatchObject([{ data: { room: "team/7", events: [{ data: "kept" }] } }]);
  },
);

test("a receiver that takes only small bodies gets fewer events at a time", async ({
  start,
  receiver,
  join,
}) => {
  receiver.answer = ({ body }) => (body.length > 3000 ? 413 : 200);
  await publishAll(openFeed(await join(await start(), "a")), range(50));
  await expect.poll(() => eventsAt(receiver).map(({ data }) => data)).toEqual(range(50));
});

test("text that is removed or erased leaves the queue", async ({
  start,
  receiver,
  join,
  lobby,
}) => {
  receiver.answer = () => 503;
  const server = await start();
  await openFeed(await join(server, "a", { user: "ann" })).publish("erased");
  await publishAll(openFeed(await join(server, "b")), ["stays", "removed", "stays too"]);
  await admin(server, `${lobby}/feed/3`, "DELETE");
  await admin(server, `${lobby}/users/ann?erase=true`, "DELETE");
  const sent = receiver.requests.length;
  receiver.answer = () => (receiver.requests.length > sent ? 200 : 503);
  await expect
    .poll(() => eventsAt(receiver).map(({ data, type, seq }) => data ?? `${type} ${seq}`))
    .toEqual(["stays", "stays too", "entry.removed 3", "entry.removed 1"]);
});

test.for([
  ["the queue is full", { MAX_EVENT_BYTES: 2000 }],
  ["their entries are trimmed", { MAX_FEED_BYTES: 500 }],
])(
  "events that are lost because %s are counted",
  async ([, variables], { start, receiver, join }) => {
    receiver.answer = () => 503;
    const feed = openFeed(await join(await start(variables), "a"));
    for (const n of range(40)) await feed.publish(n);
    const sent = receiver.requests.length;
    receiver.answer = () => (receiver.requests.length > sent ? 200 : 503);
    await expect.poll(() => eventsAt(receiver).at(-1)?.data).toBe(39);
    const events = eventsAt(receiver);
    const lost = events.reduce((sum, { count = 0 }) => sum + count, 0);
    expect(lost).toBeGreaterThan(20);
    expect(events.filter(({ type }) => type !== "events.lost").map(({ data }) => data)).toEqual(
      range(40 - lost, lost),
    );
  },
);

test("onEvents gets values, is tried again if it throws, and does not wait for the webhook", async ({
  start,
  receiver,
  join,
  lobby,
}) => {
  receiver.answer = () => "hang";
  const server = await start(
    {},
    ownWorker(`
    calls = 0;
    async onEvents(events, context) {
      if (!this.calls++) throw new Error("secret " + events[0].data);
      console.log(JSON.stringify([events.map(({ data }) => data instanceof Uint8Array && [...data]), context]));
    }`),
  );
  await openFeed(await join(server, "a", { user: "ann" })).publish(Uint8Array.of(1, 2));
  await expect
    .poll(() => server.logs)
    .toContainEqual(
      expect.stringContaining(JSON.stringify([[[1, 2]], { room: lobby, online: ["ann"] }])),
    );
  expect(server.logs.join()).not.toContain("secret");
});

test("a delivered event writes 3 rows, and a type that is not picked writes none", async ({
  start,
  receiver,
  serve,
  join,
  lobby,
}) => {
  async function rowsOf(server, isDone) {
    const feed = openFeed(await join(server, "a"));
    const work = async () => {
      for (const n of range(16)) {
        await feed.publish(n);
        await expect.poll(isDone).toBe(true);
      }
    };
    await work();
    return (await costOf(server, lobby, work)).rowsWritten;
  }
  const plain = await rowsOf(await serve(), () => true);
  expect(await rowsOf(await start({ WEBHOOK_EVENTS: "mail.waiting" }), () => true)).toBe(plain);
  const server = await start({ SIGNALBOX_TIME_SCALE: 10 });
  const isDelivered = async () =>
    (await (await admin(server, lobby)).json()).events.webhook.waiting === 0;
  expect(await rowsOf(server, isDelivered)).toBe(plain + 3 * 16);
  await sendMail(server.url, lobby, "b", 1);
  await expect.poll(() => eventsAt(receiver)).toHaveLength(33);
});
