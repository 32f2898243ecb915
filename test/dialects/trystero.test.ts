import { expect } from "vitest";
import { getPresence } from "../../client/presence.ts";
import { createToken } from "../../client/token.ts";
import { getOccupants, joinRoom } from "../../client/trystero/index.ts";
import { Relay, roomNameOf } from "../../client/trystero/relay.ts";
import { browserTest } from "../support/browser.ts";
import { startCoturn } from "../support/coturn.ts";
import { failureOf, range, SECRET, sleep } from "../support/fixtures.ts";

const configOf = ({ url }, more, token) => ({
  appId: "test",
  relayConfig: { urls: [url], token },
  ...more,
});

const test = browserTest("dialects/page.ts").extend({
  /** A page in the test's Trystero room. */
  peer: ({ openPage, lobby }, use) =>
    use(async (config) => {
      const page = await openPage();
      const id = await page.evaluate(
        ([config, lobby]) => {
          window.errors = [];
          window.enter = () => {
            window.room = lib.joinRoom(config, lobby, {
              onJoinError: ({ error }) => errors.push(error),
            });
          };
          enter();
          return lib.selfId;
        },
        [config, lobby],
      );
      return Object.assign(page, { id });
    }),
});

async function allMeet(pages) {
  for (const page of pages) {
    const others = pages.filter((other) => other !== page).map(({ id }) => id);
    await expect
      .poll(() => page.evaluate(() => Object.keys(room.getPeers()).sort()))
      .toEqual(others.sort());
  }
}

/** Waits until a count stands still for longer than the pauses between announcements. */
async function untilStill(read, countOf = (count) => count) {
  let before = null;
  const isStill = async () => {
    before = await read();
    await sleep(2500);
    return countOf(await read()) === countOf(before);
  };
  await expect.poll(isStill).toBe(true);
  return before;
}

test("three pages meet, exchange actions and a stream, ping, leave and rejoin", async ({
  server,
  peer,
  lobby,
}) => {
  const config = configOf(server, { password: "shared" });
  const occupants = async () => (await getOccupants(config, lobby)).sort();
  expect(await occupants()).toEqual([]);
  const pages = await Promise.all(range(3).map(() => peer(config)));
  const [a, b, c] = pages;
  await allMeet(pages);
  expect(await occupants()).toEqual(pages.map(({ id }) => id).sort());
  const sockets = () =>
    a.evaluate(() =>
      Object.entries(lib.getRelaySockets()).map(([url, socket]) => [url, socket.readyState]),
    );
  await expect.poll(sockets).toEqual([[server.url, 1]]);

  for (const page of [b, c]) {
    await page.evaluate(() => {
      window.got = {};
      room.makeAction("note").onMessage = (note, { peerId }) =>
        Object.assign(got, { note, peerId });
      const file = room.makeAction("file");
      file.onReceiveProgress = (progress) => Object.assign(got, { progress });
      file.onMessage = (bytes) => Object.assign(got, { size: bytes.byteLength });
      room.onPeerStream = (stream) =>
        Object.assign(got, { tracks: stream.getVideoTracks().length });
    });
  }
  const sent = await a.evaluate(async (other) => {
    const steps = [];
    await room.makeAction("note").send({ hello: ["world"] });
    await room
      .makeAction("file")
      .send(new Uint8Array(300_000), { onProgress: (done) => steps.push(done) });
    room.addStream(
      await navigator.mediaDevices.getUserMedia({ video: { width: 160, height: 120 } }),
    );
    return [steps.length > 2, steps.at(-1), await room.ping(other)];
  }, b.id);
  expect(sent).toEqual([true, 1, expect.any(Number)]);
  for (const page of [b, c]) {
    await expect
      .poll(() => page.evaluate(() => got))
      .toEqual({ note: { hello: ["world"] }, peerId: a.id, progress: 1, size: 300_000, tracks: 1 });
  }

  const socketsWhileLeaving = await c.evaluate(async () => {
    const left = room.leave();
    const sockets = Object.keys(lib.getRelaySockets());
    await left;
    return sockets;
  });
  expect(socketsWhileLeaving).toEqual([]);
  await allMeet([a, b]);
  await expect.poll(occupants).toEqual([a.id, b.id].sort());
  await c.evaluate(() => enter());
  await allMeet(pages);
});

test("peers whose first set-up fails meet after their announcements have ended", async ({
  server,
  openPage,
  lobby,
}) => {
  const pages = await Promise.all(range(2).map(() => openPage()));
  for (const page of pages) {
    page.id = await page.evaluate(
      ([config, lobby]) => {
        // A page's first connection may use only TURN, and there is none.
        let made = 0;
        class FirstHasNoRoute extends RTCPeerConnection {
          constructor(settings) {
            super({ ...settings, iceTransportPolicy: made++ ? "all" : "relay" });
          }
        }
        window.errors = [];
        window.room = lib.joinRoom({ ...config, rtcPolyfill: FirstHasNoRoute }, lobby, {
          onJoinError: ({ error }) => errors.push(error),
        });
        return lib.selfId;
      },
      [configOf(server), lobby],
    );
  }
  await expect
    .poll(() => pages[0].evaluate(() => errors.join()), { timeout: 60_000 })
    .toContain("could not connect");
  await allMeet(pages);
}, 120_000);

test("a repeated signal reaches a peer that has left and come back", async ({
  server,
  own,
  lobby,
}) => {
  const enter = (peerId, announcement) => {
    const heard = [];
    const relay = new Relay({
      url: server.url,
      name: lobby,
      peerId,
      announcement: () => announcement,
      isConnected: () => true,
      heard: (payload, reply) => heard.push({ payload, reply }),
      failed: (error) => heard.push({ payload: error }),
    });
    const hear = (wanted) =>
      expect.poll(() => heard.map(({ payload }) => payload)).toContain(wanted);
    return Object.assign(own(relay), { heard, hear });
  };
  const stays = enter("stays", "still here");
  await expect.poll(() => getPresence(server.url, lobby)).toHaveLength(1);
  const first = enter("returns", "first visit");
  await stays.hear("first visit");
  const [{ reply }] = stays.heard;
  first.close();

  const second = enter("returns", "second visit");
  await stays.hear("second visit");
  reply("topic", "offer");
  await second.hear("offer");
});

test("a peer that refuses every handshake starts no endless exchange", async ({
  server,
  peer,
  openPage,
  lobby,
}) => {
  await peer(configOf(server));
  const strict = await openPage();
  await strict.evaluate(
    ([config, lobby]) => {
      window.refusals = 0;
      lib.joinRoom(config, lobby, {
        onPeerHandshake: () => Promise.reject(new Error("not you")),
        onJoinError: () => refusals++,
      });
    },
    [configOf(server), lobby],
  );
  const count = () => strict.evaluate(() => refusals);
  await expect.poll(count).toBeGreaterThan(0);
  await untilStill(count);
});

test("a room that is left in the tick of its join opens no socket", async ({
  server,
  proxyTo,
  openPage,
  lobby,
}) => {
  const proxy = await proxyTo(server);
  const page = await openPage();
  await page.evaluate(
    ([config, lobby]) => lib.joinRoom(config, lobby).leave(),
    [configOf(proxy), lobby],
  );
  expect(proxy.upgradesSeen).toBe(0);
});

test("a wrong password gives Trystero's join error", async ({ server, peer }) => {
  const pages = [
    await peer(configOf(server, { password: "one" })),
    await peer(configOf(server, { password: "two" })),
  ];
  const errors = async () =>
    (await Promise.all(pages.map((page) => page.evaluate(() => errors)))).join();
  await expect.poll(errors).toContain("incorrect room password");
  expect(await pages[0].evaluate(() => room.getPeers())).toEqual({});
});

test("an idle room is not woken and stores nothing, and after a restart a newcomer meets everyone", async ({
  serve,
  peer,
  lobby,
}) => {
  const server = await serve();
  const pages = [await peer(configOf(server)), await peer(configOf(server))];
  await allMeet(pages);
  const name = `room:${await roomNameOf("test", lobby)}`;
  const before = await untilStill(
    () => server.counters(name),
    ({ frames }) => frames,
  );
  await sleep(15_000);
  expect(await server.counters(name)).toEqual({ ...before, rowsWritten: 0 });

  await server.restart();
  await allMeet([...pages, await peer(configOf(server))]);
});

test("a passive peer meets one that has long stopped announcing", async ({ server, peer }) => {
  const active = await peer(configOf(server));
  await sleep(3000);
  await allMeet([active, await peer(configOf(server, { passive: true }))]);
});

test("TURN comes from /v1/ice under a token, unless the app has its own list", async ({
  serve,
  peer,
  own,
}) => {
  const coturn = own(await startCoturn("long-term"));
  const server = await serve({
    AUTH_SECRET: SECRET,
    TURN_URLS: coturn.url,
    TURN_SECRET: "long-term",
  });
  const token = await createToken(SECRET, { room: "trystero/test/*" });
  const relayed = configOf(server, { rtcConfig: { iceTransportPolicy: "relay" } }, token);
  const pages = [await peer(relayed), await peer(relayed)];
  await allMeet(pages);

  const ownList = await peer(configOf(server, { rtcConfig: { iceServers: [] } }, token));
  await allMeet([...pages, ownList]);
  const lists = (page) =>
    page.evaluate(() => Object.values(room.getPeers())[0].getConfiguration().iceServers.length);
  expect([await lists(pages[0]), await lists(ownList)]).toEqual([1, 0]);

  const refused = await peer(configOf(server));
  await expect.poll(() => refused.evaluate(() => errors.join())).toContain("unauthorized");
});

test("a configuration without a URL is refused at the call", async () => {
  for (const call of [joinRoom, getOccupants]) {
    expect(await failureOf(() => call({ appId: "test" }, "room"))).toMatchObject({
      code: "bad_request",
    });
  }
});
