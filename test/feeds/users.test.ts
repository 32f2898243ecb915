// Users, and what tokens let them do.
import { describe, expect } from "vitest";
import { getPresence, joinRoom, openFeed } from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { collect, failureOf, SECRET, test } from "../support/fixtures.ts";
import { batch, openNative, openSocket } from "../support/sockets.ts";
import { dataOf, follow } from "./support.ts";

const tokenFor = (claims) => createToken(SECRET, { room: "*", ...claims });

test("a user is on presence, mail and live messages, from any number of connections", async ({
  serve,
  join,
  lobby,
}) => {
  const server = await serve();
  const watcher = await join(server, "w");
  const [events, infos] = [collect(watcher.onPresence), []];
  watcher.onMessage((_, info) => infos.push(info));
  const tab = await join(server, undefined, { user: "zoe\u0308" });
  const phone = await join(server, undefined, { user: "zoë", WebSocket: null });
  expect([tab.user, watcher.user, tab.peers.size > 0]).toEqual(["zoë", undefined, true]);
  await tab.send("w", 1);
  await tab.send("later", 2);
  await server.evict(`room:${lobby}`);
  phone.broadcast(3);
  await expect
    .poll(() => infos)
    .toEqual([
      { from: tab.id, user: "zoë", seq: 1 },
      { from: phone.id, user: "zoë" },
    ]);
  expect(watcher.peers.get(tab.id).user).toBe("zoë");
  tab.close();
  await expect
    .poll(() => events.map(({ type, user }) => `${type} ${user}`))
    .toEqual(["join zoë", "join zoë", "leave zoë"]);

  await server.restart();
  expect(await getPresence(server.url, lobby)).toContainEqual(
    expect.objectContaining({ id: tab.id, user: "zoë", online: false }),
  );
  const { messages } = await (await fetch(`${server.url}/v1/rooms/${lobby}/mail?id=later`)).json();
  expect(messages).toEqual([{ seq: 1, from: tab.id, user: "zoë", data: 2 }]);
});

describe.for([{}, { WebSocket: null }])("with tokens, and %o", (transport) => {
  test("nobody claims another's user, and a read-only member sends nothing", async ({
    serve,
    join,
    lobby,
  }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    for (const sub of ["bo", undefined]) {
      const options = { user: "ann", token: await tokenFor({ sub }), ...transport };
      expect((await failureOf(joinRoom(server.url, lobby, options))).code).toBe("forbidden");
    }
    const writer = await join(server, "bo", { token: await tokenFor({ sub: "bo" }) });
    const token = await tokenFor({ sub: "ann", readOnly: true });
    const viewer = await join(server, "ann", { user: "ann", token, ...transport });
    const [heard, mail] = [collect(writer.onMessage), collect(viewer.onMessage)];
    await server.evict(`room:${lobby}`);
    const attempts = [
      viewer.send("bo", 1),
      viewer.send("bo", 2, { live: true }),
      openFeed(viewer).publish(3),
    ];
    viewer.broadcast(4);
    for (const attempt of attempts) expect((await failureOf(attempt)).code).toBe("forbidden");
    expect(viewer.errors.map(({ code }) => code)).toEqual(Array(4).fill("forbidden"));

    const { events } = follow(openFeed(viewer, { user: "ann" }), { last: 1 });
    await openFeed(writer, { user: "ann" }).publish("entry");
    await writer.send("ann", "mail");
    await expect
      .poll(() => [events, mail, [...viewer.peers.keys()]])
      .toEqual([["entry"], ["mail"], ["bo"]]);
    expect([heard, dataOf(await openFeed(writer).history())]).toEqual([[], []]);
  });
});

test("a token that is renewed as read-only takes the right to send away", async ({
  serve,
  join,
}) => {
  let readOnly = false;
  const token = () => tokenFor({ readOnly, ttlSeconds: 4 });
  const room = await join(await serve({ AUTH_SECRET: SECRET }), undefined, { token });
  await room.send("b", 1);
  readOnly = true;
  await expect
    .poll(() => room.send("b", 2).catch(({ code }) => code), { interval: 200 })
    .toBe("forbidden");
});

test("a read-only token sends nothing in any dialect", async ({ serve, own }) => {
  const server = await serve({ AUTH_SECRET: SECRET });
  const token = await tokenFor({ sub: "A", readOnly: true });
  const open = async (path) => own(await openSocket(`${server.ws}/t/${token}${path}`));

  const headers = { Authorization: `Bearer ${token}` };
  const native = own(await openNative(server, "r", { id: "A" }, { headers }));
  expect(await native.ask("refused", { type: "live", batch: batch(1) })).toMatchObject([
    { code: "forbidden" },
  ]);

  for (const [path, frame] of [
    ["/ws?appID=n&side=A", { type: "send", payload: 1 }],
    ["/ws?appID=n&side=A", { type: "offer" }],
    ["/topics/t", { type: "publish", topic: "x" }],
  ]) {
    const line = await open(path);
    line.say(frame);
    expect((await line.closed).reason).toMatch(/^forbidden/);
  }
  const uni = await open("/uniwrtc/u");
  for (const type of ["join", "offer", "chat"]) uni.say({ type, sessionId: "s", text: "x" });
  await expect
    .poll(() => uni.of("error"))
    .toMatchObject([{ code: "forbidden" }, { code: "forbidden" }]);
  expect(uni.of("joined")).toHaveLength(1);
  for (const [path, type] of [
    ["ws", "register"],
    ["ws-client", "request"],
  ]) {
    const line = await open(`/dcp/v/${path}`);
    line.say({ type, payload: {} });
    await expect.poll(() => line.of("error")[0]?.payload.message).toMatch("read-only");
  }
});
