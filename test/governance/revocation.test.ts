// Revoking a user, and erasing what the room has of them.
import { SignJWT } from "jose";
import { expect } from "vitest";
import { getPresence, joinRoom, openFeed, publish, sendMail } from "../../client/index.ts";
import { admin, dataOf, feedsIn, follow, publishAll } from "../feeds/support.ts";
import { importReleased } from "../released/index.ts";
import { test as base, collect, failureOf, forFile, range, SECRET } from "../support/fixtures.ts";
import { startServer } from "../support/server.ts";
import { openSocket } from "../support/sockets.ts";
import { tokenFor } from "./support.ts";

const VARIABLES = { AUTH_SECRET: SECRET, ADMIN_TOKEN: SECRET };
const test = base.extend({
  server: forFile(() => startServer(VARIABLES)),
  enter: ({ server, join }, use) =>
    use(async (user, options) =>
      join(server, undefined, { user, token: await tokenFor({ sub: user }), ...options }),
    ),
});

const signed = (claims) =>
  new SignJWT({ room: "*", sub: "ann", exp: Date.now() / 1000 + 600, ...claims })
    .setProtectedHeader({ alg: "HS256" })
    .sign(new TextEncoder().encode(SECRET));

test("it closes each of the user's connections for good, and nobody else's", async ({
  server,
  lobby,
  enter,
  own,
}) => {
  const token = await tokenFor({ sub: "ann" });
  const released = await importReleased("0.2", "client/index.ts");
  const bo = await enter("bo");
  const anns = [
    await enter("ann"),
    await enter("ann", { user: undefined }),
    own(await released.joinRoom(server.url, lobby, { token })),
  ];
  anns[2].onError(() => {});
  await server.evict(`room:${lobby}`);
  anns.push(await enter("ann", { WebSocket: null }));
  const closes = anns.map((room) => collect(room.onClose));
  expect((await admin(server, `${lobby}/users/ann`, "DELETE")).status).toBe(204);
  await expect.poll(() => closes.flat().map(({ code }) => code)).toEqual(Array(4).fill("revoked"));
  await expect.poll(() => bo.peers.size).toBe(0);
  await openFeed(bo).publish("still here");
});

test("earlier tokens are refused on every route, and a new one works at once", async ({
  server,
  lobby,
  enter,
}) => {
  const now = Date.now() / 1000;
  const earlier = [
    await tokenFor({ sub: "ann" }),
    await signed(),
    await signed({ iat: Math.floor(now) }),
    await signed({ iat: now * 1000 }),
  ];
  await admin(server, `${lobby}/users/ann`, "DELETE");
  const room = await enter("ann");
  for (const token of earlier) {
    const attempts = [
      joinRoom(server.url, lobby, { token }),
      joinRoom(server.url, lobby, { token, WebSocket: null }),
      getPresence(server.url, lobby, { token }),
      publish(server.url, lobby, 1, { token }),
      sendMail(server.url, lobby, "bo", 1, { token }),
    ];
    for (const attempt of attempts) expect((await failureOf(attempt)).code).toBe("revoked");
    for (const path of ["feed?user=ann", "mail?id=ann"])
      expect((await fetch(`${server.url}/t/${token}/v1/rooms/${lobby}/${path}`)).status).toBe(403);
  }
  expect(await getPresence(server.url, "another room", { token: earlier[0] })).toEqual([]);
  expect((await failureOf(room.setToken(earlier[0]))).code).toBe("revoked");
});

test("it outlasts the room's deletion, its expiry and a restart, and needs no alarm", async ({
  serve,
}) => {
  const server = await serve({ ...VARIABLES, MAIL_TTL_SECONDS: 1, FEED_TTL_SECONDS: 1 });
  const [ann, bo] = [await tokenFor({ sub: "ann" }), await tokenFor({ sub: "bo" })];
  const refusal = async () => (await failureOf(getPresence(server.url, "r", { token: ann }))).code;
  await admin(server, "r/users/ann", "DELETE");
  for (const end of [() => admin(server, "r", "DELETE"), () => {}]) {
    (await joinRoom(server.url, "r", { token: bo })).close();
    await fetch(`${server.url}/t/${bo}/v1/rooms/r/feed`, { method: "POST", body: "x" });
    await end();
    await expect
      .poll(async () => (await admin(server, "r")).json())
      .toMatchObject({ members: { remembered: 0 }, feeds: [] });
    expect(await refusal()).toBe("revoked");
  }
  await server.restart();
  expect(await refusal()).toBe("revoked");
  expect(await refusal()).toBe("revoked");
  expect((await server.counters("room:r")).rowsWritten).toBe(0);
});

test("it works in the spaces of other protocols, and for any name", async ({ server, own }) => {
  const sub = "auth0|a/b ü";
  const url = `${server.ws}/t/${await tokenFor({ sub })}/topics/s`;
  const guest = own(await openSocket(url));
  await admin(server, `s/users/${encodeURIComponent(sub)}?space=topics`, "DELETE");
  expect((await guest.closed).reason).toMatch(/^revoked/);
  expect((await own(await openSocket(url)).closed).reason).toMatch(/^revoked/);
  for (const query of ["erase=1", "erace=true"])
    expect((await admin(server, `s/users/ann?${query}`, "DELETE")).status).toBe(400);
});

test("with erase, their entries, own feeds and mail go, and the others' stay", async ({
  server,
  lobby,
  enter,
}) => {
  const [ann, bo] = [await enter("ann", { meta: "private" }), await enter("bo")];
  const feeds = [openFeed(ann), openFeed(bo)];
  for (const n of range(300)) await publishAll(feeds[n % 2], [n, n]);
  await publish(server.url, lobby, "as an id", {
    id: "ann",
    label: "other",
    token: await tokenFor({ sub: "ann" }),
  });
  const nameless = await enter("ann", { user: undefined, meta: "private" });
  await openFeed(nameless, { label: "other" }).publish("with no user");
  await sendMail(server.url, lobby, "cy", "anonymous", { token: await tokenFor({ sub: "ann" }) });
  await openFeed(bo, { user: "ann", label: "alerts" }).publish("for ann");
  await Promise.all([
    ann.send("cy", "from ann"),
    bo.send("cy", "from bo"),
    bo.send(ann.id, "to ann"),
    bo.send("ann", "to her name"),
  ]);

  await admin(server, `${lobby}/users/ann?erase=true`, "DELETE");
  const { events } = follow(feeds[1], { last: Infinity });
  await expect
    .poll(() => events.filter(Number.isInteger))
    .toEqual(range(300).flatMap((n) => (n % 2 ? [n, n] : [])));
  expect(events[0]).toEqual({ reason: "deleted", first: 1, last: 2 });
  expect(dataOf(await openFeed(bo, { label: "other" }).history())).toEqual([]);
  expect((await feedsIn(server, lobby)).filter(({ user }) => user)).toEqual([]);
  expect((await (await admin(server, lobby)).json()).mail.messages).toBe(1);
  const mail = collect((await enter("cy", { id: "cy" })).onMessage);
  await expect.poll(() => mail).toEqual(["from bo"]);
  expect(
    JSON.stringify(await getPresence(server.url, lobby, { token: await tokenFor() })),
  ).not.toMatch(/ann|private/);
});
