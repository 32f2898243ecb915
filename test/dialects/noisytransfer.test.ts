import { createAuthReceiver, createAuthSender } from "@noisytransfer/noisyauth";
import { mailboxTransport } from "@noisytransfer/transport";
import { expect } from "vitest";
import { getPresence, mkMailbox } from "../../client/index.ts";
import { test as base, collect, range, sleep } from "../support/fixtures.ts";
import { openSocket } from "../support/sockets.ts";

const test = base.extend({
  /** The published client, and the mail that it has had. */
  published: ({ own, lobby }, use) =>
    use(async (base, side, options) => {
      const tx = own(await mailboxTransport(base, { room: lobby, side, ...options }));
      const frames = collect(tx.onMessage);
      return { tx, frames, mail: () => frames.filter((frame) => frame.type !== "room_full") };
    }),
});

const FULL = { type: "room_full" };
const numbered = (count, from) => range(count, from).map((n) => ({ n }));

test.for(["/ws", "/ws/", ""])(
  "both sides use mailboxTransport at %j",
  async (path, { server, published }) => {
    const [a, b] = [
      await published(server.ws + path, "A"),
      await published(server.ws + path, "B", { sessionId: "s" }),
    ];
    await expect.poll(() => [a.frames, b.frames]).toEqual([[FULL], [FULL]]);
    a.tx.send({ type: "hi" });
    b.tx.send({ type: "ho" });
    await expect
      .poll(() => [a.frames, b.frames])
      .toEqual([
        [FULL, { type: "ho" }],
        [FULL, { type: "hi" }],
      ]);
  },
);

test("offline mail comes once and before room_full, across hibernation", async ({
  server,
  published,
  own,
  lobby,
}) => {
  const a = own(await mkMailbox(server.url, { room: lobby, side: "A" }));
  // More batches than the window holds.
  for (const frame of numbered(150)) await a.send(frame);
  const b = await published(`${server.ws}/ws`, "B");
  await expect.poll(() => b.frames).toEqual([...numbered(150), FULL]);
  await server.evict(`room:${lobby}`);
  await a.send({ n: 150 });
  await expect.poll(b.mail).toEqual(numbered(151));
});

test("resuming with deliveredUpTo skips what it covers", async ({ server, published, lobby }) => {
  const a = await published(`${server.ws}/ws`, "A");
  for (const frame of numbered(5)) a.tx.send(frame);
  const silent = await openSocket(`${server.ws}/ws?appID=${lobby}&side=B&sid=`);
  silent.say({ type: "hello" });
  await expect
    .poll(() => silent.of("deliver").map(({ seq, from }) => `${from}${seq}`))
    .toEqual(["A1", "A2", "A3", "A4", "A5"]);
  silent.close();
  const b = await published(`${server.ws}/ws`, "B", { deliveredUpTo: 3 });
  await expect.poll(() => b.frames).toEqual([...numbered(2, 3), FULL]);
});

test("a cursor from an earlier life hides nothing, and goes on counting", async ({
  server,
  published,
  own,
  lobby,
}) => {
  const a = own(await mkMailbox(server.url, { room: lobby, side: "A" }));
  await Promise.all(numbered(2).map((frame) => a.send(frame)));
  const first = await published(`${server.ws}/ws`, "B", { deliveredUpTo: 10 });
  await expect.poll(first.mail).toEqual(numbered(2));
  first.tx.close();
  const second = await published(`${server.ws}/ws`, "B", { deliveredUpTo: 12 });
  await a.send({ n: 2 });
  await expect.poll(second.mail).toEqual([{ n: 2 }]);
});

test("one side on the published client and the other on mkMailbox, with bytes", async ({
  server,
  published,
  own,
  lobby,
}) => {
  const a = await published(`${server.ws}/ws`, "A");
  const b = own(await mkMailbox(server.url, { room: lobby, side: "B" }));
  const got = collect(b.onMessage);
  const frame = { type: "data", ct: new Uint8Array([1, 250, 255]) };
  a.tx.send(frame);
  b.send(frame);
  await expect.poll(() => got).toEqual([frame]);
  await expect
    .poll(() => a.mail().map(({ ct }) => [...new Uint8Array(ct)]))
    .toEqual([[1, 250, 255]]);
});

test("signals are forwarded as they are, payloads come back as they went, and the rest is ignored", async ({
  server,
  own,
  lobby,
}) => {
  const open = async (side) => own(await openSocket(`${server.ws}/ws?appID=${lobby}&side=${side}`));
  const [a, b] = [await open("A"), await open("B")];
  const signals = ["offer", "answer", "ice", "sender_ready"].map((type) => ({
    type,
    sdp: { x: 1 },
  }));
  const payloads = [{ an: "object" }, "not JSON", '{"a":1}'];
  for (const payload of payloads) a.say({ type: "send", to: "B", payload });
  for (const frame of [{ type: "telemetry" }, { type: "deliver", seq: 9 }, ...signals])
    a.say(frame);
  await expect.poll(() => b.frames).toEqual([FULL, ...signals]);
  b.say({ type: "hello" });
  await expect.poll(() => b.of("deliver").map(({ payload }) => payload)).toEqual(payloads);
  expect(a.frames).toEqual([FULL]);
});

test("a socket with sid takes its side only when it speaks", async ({
  server,
  published,
  own,
  lobby,
}) => {
  const a = await published(`${server.ws}/ws`, "A");
  await expect.poll(() => getPresence(server.url, lobby)).toHaveLength(1);
  own(await openSocket(`${server.ws}/ws?appID=${lobby}&side=A&sid=`));
  await own(await mkMailbox(server.url, { room: lobby, side: "B" })).send({ n: 1 });
  await expect.poll(a.mail).toEqual([{ n: 1 }]);
});

test("a refused send closes the socket with the reason, and expired mail is a gap", async ({
  serve,
  published,
  lobby,
}) => {
  const server = await serve({ MAX_MAILBOX_BYTES: 1000, MAIL_TTL_SECONDS: 2 });
  const keeper = await mkMailbox(server.url, { room: lobby, side: "B" });
  const a = await openSocket(`${server.ws}/ws?appID=${lobby}&side=A`);
  for (const _ of range(2)) a.say({ type: "send", to: "A", payload: "x".repeat(600) });
  expect((await a.closed).reason).toMatch(/^mailbox_full/);
  await sleep(2100);
  await expect
    .poll((await published(`${server.ws}/ws`, "A")).mail)
    .toEqual([{ type: "gap", first: 1, last: 1 }]);
  keeper.close();
});

test("the published noisyauth completes over two of our mailboxes", async ({
  server,
  own,
  lobby,
}) => {
  const [a, b] = await Promise.all(
    ["A", "B"].map(async (side) => own(await mkMailbox(server.url, { room: lobby, side }))),
  );
  const session = { policy: "ws_async", sessionId: lobby };
  const run = (create, tx, options) =>
    new Promise((resolve, reject) => {
      let shown = "";
      const onSAS = (sas) => {
        shown = sas;
      };
      create(
        tx,
        { onSAS, waitConfirm: async () => true, onDone: () => resolve(shown), onError: reject },
        { session, ...options },
      );
    });
  const key = () => crypto.getRandomValues(new Uint8Array(32));
  const [one, two] = await Promise.all([
    run(createAuthReceiver, b, { recvMsg: key() }),
    run(createAuthSender, a, { sendMsg: key() }),
  ]);
  expect(one).toBeTruthy();
  expect(two).toBe(one);
});
