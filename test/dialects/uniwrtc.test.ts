import { expect } from "vitest";
import { createToken } from "../../client/token.ts";
import { browserTest } from "../support/browser.ts";
import { SECRET } from "../support/fixtures.ts";
import { openSocket } from "../support/sockets.ts";

const test = browserTest("dialects/page.ts").extend({
  /** A bare socket. `ask` says a frame, and gives the next that comes. */
  guest: ({ own }, use) =>
    use(async (url, sessionId) => {
      const line = own(await openSocket(url));
      line.next = async () => {
        await expect.poll(() => line.frames.length).toBeGreaterThan(0);
        return line.frames.shift();
      };
      line.ask = (frame) => {
        line.say(frame);
        return line.next();
      };
      line.id = (await line.next()).clientId;
      if (sessionId) await line.ask({ type: "join", sessionId });
      return line;
    }),
});

test("gossip-protocol forms a partial mesh of six pages, and another session sees none of it", async ({
  server,
  openPage,
  lobby,
}) => {
  const open = async (sessionId) => {
    const page = await openPage();
    await page.evaluate(
      async (config) => {
        window.mesh = new lib.PartialMesh({ ...config, iceServers: [] });
        window.gossip = new lib.GossipProtocol(mesh);
        window.got = [];
        gossip.on("messageReceived", ({ message }) => got.push(message.data));
        await mesh.init();
      },
      { sessionId, minPeers: 2, signalingServer: `${server.ws}/uniwrtc/${lobby}` },
    );
    return page;
  };
  const outsider = await open("other");
  const members = [];
  const all = (work) => Promise.all(members.map((page) => page.evaluate(work)));
  const degrees = () => all(() => mesh.getConnectedPeers().length);
  // Each newcomer links to two of those before it, and a broadcast is sent only on links that are up.
  for (const links of [0, 1, 3, 5, 7, 9]) {
    members.push(await open("mesh"));
    await expect.poll(async () => (await degrees()).reduce((a, b) => a + b)).toBe(2 * links);
  }
  await expect.poll(() => all(() => mesh.getDiscoveredPeers().length)).toEqual([5, 5, 5, 5, 5, 5]);
  expect(Math.min(...(await degrees()))).toBe(2);
  await members[5].evaluate(() => gossip.broadcast("news"));
  await expect.poll(() => all(() => got)).toEqual(members.map(() => ["news"]));
  expect(await outsider.evaluate(() => [mesh.getDiscoveredPeers(), got])).toEqual([[], []]);
});

test("the published client makes every call that it has, across a hibernation", async ({
  server,
  openPage,
  lobby,
}) => {
  const page = await openPage();
  await page.evaluate(
    async (urls) => {
      window.next = (client, event) => new Promise((done) => client.on(event, done));
      [window.a, window.b] = urls.map(
        (url, i) => new lib.UniWRTCClient(url, { customPeerId: ["ann", "bob"][i] }),
      );
      for (const client of [a, b]) await client.connect();
    },
    [`${server.ws}/uniwrtc/${lobby}`, `${server.ws}/ws?room=${lobby}`],
  );
  await page.waitForFunction(() => a.clientId === "ann" && b.clientId === "bob");
  const joins = await page.evaluate(async () => {
    a.joinSession("s");
    const first = await next(a, "joined");
    b.joinSession("s");
    return [first, ...(await Promise.all([next(b, "joined"), next(a, "peer-joined")]))];
  });
  expect(joins).toEqual([
    { sessionId: "s", clientId: "ann", clients: [] },
    { sessionId: "s", clientId: "bob", clients: ["ann"] },
    { sessionId: "s", peerId: "bob" },
  ]);
  await server.evict(`uniwrtc:${lobby}`);
  const events = await page.evaluate(async () => {
    const after = (action, client, event) => [next(client, event), action()][0];
    return [
      await after(() => a.sendOffer({ sdp: "o" }, "bob"), b, "offer"),
      await after(() => b.sendAnswer({ sdp: "a" }, "ann"), a, "answer"),
      await after(() => a.sendIceCandidate({ candidate: "c" }), b, "ice-candidate"),
      await after(() => a.listRooms(), a, "room-list"),
      await after(() => a.send({ type: "set-id", customId: "bob" }), a, "error"),
      await after(() => b.leaveSession(), a, "peer-left"),
      await after(() => b.joinSession("s"), a, "peer-joined"),
      await after(() => b.disconnect(), a, "peer-left"),
    ];
  });
  const bob = { sessionId: "s", peerId: "bob" };
  expect(events).toEqual([
    { peerId: "ann", offer: { sdp: "o" } },
    { peerId: "bob", answer: { sdp: "a" } },
    { peerId: "ann", candidate: { candidate: "c" } },
    { rooms: [{ id: "s", clients: 2, createdAt: expect.any(Number) }] },
    { message: "Peer ID already taken" },
    bob,
    bob,
    bob,
  ]);
  expect((await server.counters(`uniwrtc:${lobby}`)).rowsWritten).toBe(0);
});

test("chat reaches the whole session, and nothing crosses to another", async ({
  server,
  guest,
  lobby,
}) => {
  const url = `${server.ws}/uniwrtc/${lobby}`;
  const [a, b, outsider] = [
    await guest(url, "s"),
    await guest(url, "s"),
    await guest(url, "other"),
  ];
  await a.next();
  const chat = { type: "chat", sessionId: "s", text: "hi" };
  expect((await outsider.ask(chat)).type).toBe("error");
  outsider.say({ type: "offer", targetId: a.id, sessionId: "s" });
  outsider.say({ type: "leave", sessionId: "s" });
  expect((await outsider.ask({ type: "list-rooms" })).rooms).toMatchObject([
    { id: "other", clients: 1 },
  ]);

  const heard = { ...chat, peerId: b.id };
  expect([await b.ask({ ...chat, peerId: "forged" }), await a.next()]).toEqual([heard, heard]);
  b.say({ type: "offer", targetId: outsider.id });
  b.say({ type: "answer", peerId: "forged" });
  expect(await a.next()).toEqual({ type: "answer", peerId: b.id });
  expect((await outsider.ask({ type: "list-rooms" })).type).toBe("room-list");
});

test("a mistake gets an error and leaves the socket open, and a new id is announced", async ({
  server,
  guest,
  lobby,
}) => {
  const url = `${server.ws}/uniwrtc/${lobby}`;
  const [a, b] = [await guest(url, "s"), await guest(url)];
  const ids = ["ab", "x".repeat(21), 123, a.id].map((customId) => ({ type: "set-id", customId }));
  for (const frame of [
    null,
    [],
    { type: "constructor" },
    { type: "join" },
    { type: "offer" },
    ...ids,
  ]) {
    expect(await b.ask(frame)).toMatchObject({ type: "error", message: expect.any(String) });
  }
  expect(await b.ask({ type: "list-rooms" })).toEqual({ type: "room-list", rooms: [] });
  await b.ask({ type: "join", sessionId: "s" });
  expect(await b.ask({ type: "set-id", customId: "__proto__" })).toEqual({
    type: "welcome",
    clientId: "__proto__",
  });
  b.socket.terminate();
  await expect
    .poll(() => a.frames.map(({ type, peerId }) => `${type} ${peerId}`))
    .toEqual([
      `peer-joined ${b.id}`,
      `peer-left ${b.id}`,
      "peer-joined __proto__",
      "peer-left __proto__",
    ]);
});

test("with tokens, a client may choose only the id in its sub", async ({ serve, guest }) => {
  const { ws } = await serve({ AUTH_SECRET: SECRET });
  const holder = async (sub) =>
    guest(`${ws}/t/${await createToken(SECRET, { room: "x", sub })}/uniwrtc/x`);
  const choose = { type: "set-id", customId: "ann" };
  for (const sub of [undefined, "bob"])
    expect((await (await holder(sub)).ask(choose)).code).toBe("forbidden");
  expect((await (await holder("ann")).ask(choose)).clientId).toBe("ann");
});
