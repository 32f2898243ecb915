// Web Push, to a service on loopback. Each push is decrypted with the published `http_ece`.
import { importJWK, jwtVerify } from "jose";
import { expect } from "vitest";
import { openFeed, publish, sendMail } from "../../client/index.ts";
import { disablePush, enablePush, getPushKey } from "../../client/push.ts";
import { admin } from "../feeds/support.ts";
import {
  test as base,
  costOf,
  failureOf,
  forFile,
  range,
  SECRET,
  sleep,
} from "../support/fixtures.ts";
import { startServer } from "../support/server.ts";
import { openNative } from "../support/sockets.ts";
import { newDevice, startReceiver, tokenFor, vapidFor } from "./support.ts";

/** The 30 s between two pushes are 3 s here. */
const SCALE = 0.1;

const test = base.extend({
  service: forFile(async () => {
    const receiver = await startReceiver();
    const answers = new Map();
    receiver.answer = ({ path }) => answers.get(path)?.shift() ?? 201;
    const variables = {
      ...vapidFor(receiver),
      AUTH_SECRET: SECRET,
      ADMIN_TOKEN: SECRET,
      SIGNALBOX_TIME_SCALE: SCALE,
    };
    const server = await startServer(variables);
    return {
      receiver,
      answers,
      server,
      variables,
      dispose: () => server.dispose().then(receiver.close),
    };
  }),
  /** What a test does, in its own room. */
  at: ({ service: { server, receiver }, join, lobby }, use) => {
    const statistics = async () => (await admin(server, lobby)).json();
    const at = {
      enter: async (user, claims) =>
        join(server, user, { user, token: await tokenFor({ sub: user, ...claims }) }),
      async leave(room) {
        const { online } = (await statistics()).members;
        room.close();
        while ((await statistics()).members.online >= online) await sleep(10);
      },
      /** A device of a user who has subscribed, and gone. */
      async device(user, labels = ["general"], claims = {}) {
        const [room, device] = [await at.enter(user, claims), await newDevice(receiver)];
        await enablePush(room, device.subscription, { labels });
        await at.leave(room);
        return Object.assign(device, { room });
      },
      publish: async (options) =>
        publish(server.url, lobby, "never in a push", {
          label: "general",
          token: await tokenFor(),
          ...options,
        }),
      count: async () => (await statistics()).push.subscriptions,
    };
    return use(at);
  },
}).concurrent;

test("mail, a user's own feeds and others' entries under its labels each give a push, with no data", async ({
  service,
  at,
  lobby: room,
  expect,
}) => {
  const [ann, bo, cy, dee] = [
    await at.device("ann"),
    await at.device("bo", []),
    await at.device("cy", []),
    await at.device("dee"),
  ];
  const sender = await at.enter("dee");
  await openFeed(sender, { label: "other" }).publish(1);
  await openFeed(sender, { label: "general", user: "nobody" }).publish(1);
  await openFeed(sender, { label: "general" }).publish("secret");
  await sender.channel("bo", "calls").send("secret");
  await openFeed(sender, { label: "alerts", user: "cy" }).publish("secret");
  const common = { room, seq: 1, from: "dee", user: "dee" };
  await expect
    .poll(() => [ann, bo, cy].map(({ pushes }) => pushes()))
    .toEqual([
      [{ ...common, label: "general" }],
      [{ ...common, label: "calls" }],
      [{ ...common, label: "alerts", owner: "cy" }],
    ]);
  await at.leave(sender);
  await at.publish({ token: await tokenFor({ sub: "dee" }) });
  await at.publish();
  await expect.poll(() => dee.pushes()).toMatchObject([{ seq: 3 }]);

  const { headers } = ann.requests()[0];
  const [, token, key] = /^vapid t=(\S+), k=(\S+)$/.exec(headers.authorization);
  const point = Buffer.from(await getPushKey(service.server.url), "base64url");
  const [x, y] = [point.subarray(1, 33), point.subarray(33)].map((half) =>
    half.toString("base64url"),
  );
  const { payload } = await jwtVerify(
    token,
    await importJWK({ kty: "EC", crv: "P-256", x, y }, "ES256"),
    { audience: service.receiver.url },
  );
  expect([key, payload.sub, payload.exp - Date.now() / 1000 < 86_400]).toEqual([
    service.variables.VAPID_PUBLIC_KEY,
    "mailto:owner@example.com",
    true,
  ]);
  expect(headers).toMatchObject({
    "content-encoding": "aes128gcm",
    ttl: "86400",
    authorization: dee.requests()[0].headers.authorization,
  });
});

test("a burst gives one push, and one more after the quiet, which names the newest entry", async ({
  at,
  expect,
}) => {
  const { pushes, requests } = await at.device("ann");
  await at.publish();
  await expect.poll(pushes).toHaveLength(1);
  const feed = openFeed(await at.enter("bo"), { label: "general" });
  await feed.publish(0);
  await Promise.all(range(50).map((n) => feed.publish(n)));
  await expect.poll(() => pushes().at(-1).seq).toBe(52);
  expect(pushes().length).toBeLessThanOrEqual(2);
  expect(requests()[1].at - requests()[0].at).toBeGreaterThan(30_000 * SCALE - 100);
});

test("a visible page of that user holds pushes back, and a hidden one does not", async ({
  service,
  at,
  own,
  lobby,
  expect,
}) => {
  const [ann, witness] = [await at.device("ann"), await at.device("witness")];
  const headers = { Authorization: `Bearer ${await tokenFor({ sub: "ann" })}` };
  const page = own(
    await openNative(service.server, lobby, { secret: "another tab", user: "ann" }, { headers }),
  );
  const beats = setInterval(() => page.socket.send("[]"), 100);
  own({ close: () => clearInterval(beats) });
  await at.publish();
  await expect.poll(witness.pushes).toHaveLength(1);
  page.say({ type: "lease", ms: 150_000 });
  await page.ask("synced", { type: "sync", tag: 1 });
  await at.publish();
  await expect.poll(ann.pushes).toMatchObject([{ seq: 2 }]);
});

test("labels need the right to read, which is checked again at each join", async ({
  service,
  at,
  expect,
}) => {
  const room = await at.enter("bo", { feeds: { general: "w" } });
  const { subscription } = await newDevice(service.receiver);
  expect((await failureOf(enablePush(room, subscription, { labels: ["general"] }))).code).toBe(
    "forbidden",
  );
  const ann = await at.device("ann", ["general", "private"]);
  await at.leave(await at.enter("ann", { feeds: { general: "r" } }));
  await at.publish({ label: "private" });
  await at.publish();
  await expect.poll(ann.pushes).toMatchObject([{ label: "general" }]);
});

test("a service that fails, hangs, redirects or says to wait is tried again, and holds up no other", async ({
  service,
  at,
  expect,
}) => {
  const [ann, bo] = [await at.device("ann"), await at.device("bo")];
  service.answers.set(ann.path, [
    "hang",
    500,
    [301, { Location: "/elsewhere" }],
    [429, { "Retry-After": "2" }],
  ]);
  await at.publish();
  await expect.poll(() => [bo.pushes().length, ann.pushes().length]).toEqual([1, 0]);
  await expect.poll(ann.pushes).toHaveLength(1);
  const times = ann.requests().map(({ at }) => at);
  expect([times.length, times[4] - times[3] > 1900]).toEqual([5, true]);
  expect(service.receiver.requests.map(({ path }) => path)).not.toContain("/elsewhere");
});

test("a subscription ends at a 404 or 410, a revocation, a disabling, or when another user registers it", async ({
  service,
  at,
  lobby,
  expect,
}) => {
  const devices = [];
  for (const user of ["a404", "a410", "revoked", "disabled", "all", "replaced", "stays"])
    devices.push(await at.device(user));
  const [a404, a410, revoked, disabled, all, replaced, stays] = devices;
  service.answers.set(a404.path, [404]).set(a410.path, [410]);
  await admin(service.server, `${lobby}/users/revoked`, "DELETE");
  await disablePush(disabled.room, disabled.subscription);
  await disablePush(all.room);
  await disablePush(all.room, stays.subscription);
  const heir = await at.enter("heir");
  await enablePush(heir, { toJSON: () => replaced.subscription });
  await at.leave(heir);
  await at.publish();
  await expect.poll(stays.pushes).toHaveLength(1);
  await expect.poll(at.count).toBe(2);
  expect([revoked, disabled, all, replaced].flatMap(({ requests }) => requests())).toEqual([]);
  expect((await failureOf(enablePush(revoked.room, revoked.subscription))).code).toBe("revoked");
});

test("endpoints elsewhere, and keys that are none, are refused by name", async ({
  service,
  at,
  expect,
}) => {
  const room = await at.enter("ann");
  const { subscription } = await newDevice(service.receiver);
  // None of these is ever sent to: the room stays empty.
  const refusalOf = (changes) =>
    enablePush(room, { ...subscription, ...changes }).then(
      () => "ok",
      ({ message }) => message,
    );
  for (const endpoint of [
    "https://fcm.googleapis.com.example/x",
    "https://example.com/fcm.googleapis.com",
    "http://fcm.googleapis.com/x",
    "https://fcm.googleapis.com:8443/x",
    "https://notpush.apple.com/x",
    "https://fcm.googleapis.com@example.com/",
    `blob:${service.receiver.url}/x`,
    "nothing",
  ])
    expect(await refusalOf({ endpoint }), endpoint).toMatch("PUSH_ORIGINS");
  for (const endpoint of [
    "https://fcm.googleapis.com/fcm/send/x",
    "https://updates.push.services.mozilla.com/wpush/v2/x",
    "https://web.push.apple.com/x",
    "https://wns2-par02p.notify.windows.com/w/?token=x",
  ])
    expect(await refusalOf({ endpoint })).toBe("ok");
  await disablePush(room);
  expect(await refusalOf({ keys: { ...subscription.keys, p256dh: `B${"A".repeat(86)}` } })).toMatch(
    "P-256 point",
  );
  expect(await refusalOf({ keys: undefined })).toMatch("at subscription.keys");
  expect((await failureOf(enablePush(room, null))).message).toMatch("pushManager.subscribe");
});

base(
  "a push that is owed outlives a crash, and more messages meanwhile write no row for it",
  async ({ serve, own, join, lobby }) => {
    const receiver = Object.assign(own(await startReceiver()), {
      answer: () => [429, { "Retry-After": "4" }],
    });
    const server = await serve({ ...vapidFor(receiver), ADMIN_TOKEN: SECRET });
    const [room, device] = [await join(server, "a"), await newDevice(receiver)];
    await enablePush(room, device.subscription);
    room.close();
    await expect
      .poll(async () => (await (await admin(server, lobby)).json()).members.online)
      .toBe(0);
    const sender = await join(server, "b");
    const rowsFor = async (to) =>
      (await costOf(server, lobby, () => sender.send(to, 1))).rowsWritten;
    await sendMail(server.url, lobby, "a", 1);
    await expect.poll(() => server.logs.join()).toMatch("It answered 429");
    await rowsFor("a");
    expect(await rowsFor("a")).toBe(1);
    sender.close();
    await server.stop();
    receiver.answer = () => 201;
    await server.start();
    await expect.poll(device.pushes).toMatchObject([{ room: lobby, seq: 1 }]);
  },
);

base(
  "without its settings, or with keys that are no pair, the error names them",
  async ({ serve, server, join }) => {
    expect((await failureOf(getPushKey(server.url))).message).toMatch("VAPID_PUBLIC_KEY");
    const receiver = { url: "http://127.0.0.1:1" };
    const { subscription } = await newDevice(receiver);
    expect((await failureOf(enablePush(await join(server, "a"), subscription))).message).toMatch(
      "VAPID_PUBLIC_KEY",
    );
    const mixed = await serve({
      ...vapidFor(receiver),
      VAPID_PRIVATE_KEY: vapidFor(receiver).VAPID_PRIVATE_KEY,
    });
    expect(await failureOf(getPushKey(mixed.url))).toMatchObject({
      code: "bad_setting",
      message: expect.stringContaining("VAPID_PRIVATE_KEY"),
    });
  },
);

base(
  "closing the service silences the subscriptions that it would not have admitted",
  async ({ serve, own, join, lobby }) => {
    const receiver = own(await startReceiver());
    const [variables, stranger, ann] = [
      vapidFor(receiver),
      await newDevice(receiver),
      await newDevice(receiver),
    ];
    const server = await serve(variables);
    async function subscribe({ subscription }, options) {
      const room = await join(server, undefined, options);
      await enablePush(room, subscription, { labels: [""] });
      room.close();
    }
    await subscribe(stranger);
    await server.restart({ ...variables, AUTH_SECRET: SECRET });
    await subscribe(ann, { token: await tokenFor({ sub: "ann" }) });
    const token = await tokenFor();
    await expect
      .poll(() => publish(server.url, lobby, 1, { token }).then(ann.pushes))
      .not.toEqual([]);
    expect(stranger.requests()).toEqual([]);
  },
);
