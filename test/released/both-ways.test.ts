// Each released client against today's server, today's client against the previous release's server, and
// both clients in one room.
import { describe, expect } from "vitest";
import * as e2ee from "../../client/e2ee/index.ts";
import * as today from "../../client/index.ts";
import { dataOf, follow } from "../feeds/support.ts";
import { collect, failureOf, range, sleep, test } from "../support/fixtures.ts";
import { importReleased, PREVIOUS, RELEASES, releasedPath } from "./index.ts";

const [CLIENTS, SERVERS] = [{ today }, { today: {} }];
for (const version of RELEASES) {
  CLIENTS[version] = await importReleased(version, "client/index.ts");
  SERVERS[version] = { entry: releasedPath(version, "worker/index.ts") };
}

describe.for([...RELEASES.map((client) => [client, "today"]), ["today", PREVIOUS]])(
  "the client of %s with the server of %s",
  ([client, version]) => {
    const [stranger, native] = [CLIENTS[client], CLIENTS[version]];

    test.for([{}, { WebSocket: null }])(
      "mail, labels, live messages, presence and gaps, across a restart (%j)",
      async (via, { serve, own }) => {
        const server = await serve({ MAX_MAILBOX_BYTES: 3_000_000 }, SERVERS[version]);
        const a = own(await stranger.joinRoom(server.url, "r", { id: "a", meta: 1, ...via }));
        const errors = collect(a.onError);
        const large = range(5).map((n) =>
          a.channel("b", "large").send(new Uint8Array(1e6).fill(n)),
        );
        await expect.poll(() => errors).toMatchObject([{ code: "mailbox_full" }]);
        await server.restart();

        const b = own(await native.joinRoom(server.url, "r", { id: "b", transient: true, ...via }));
        const [toA, toB, gaps] = [collect(a.onMessage), collect(b.onMessage), collect(a.onGap)];
        const labelled = collect(b.channel("a", "large").onMessage);
        await Promise.all([...large, b.send("a", new Uint8Array(1e6)), b.send("a", { n: 1 })]);
        await expect.poll(() => labelled.map(([n]) => n)).toEqual(range(5));
        await expect.poll(() => toA.map((data) => data.length ?? data)).toEqual([1e6, { n: 1 }]);
        await expect.poll(() => b.peers.get("a")?.meta).toBe(1);
        a.broadcast("live");
        await expect.poll(() => toB).toEqual(["live"]);
        expect(await stranger.getPresence(server.url, "r")).toHaveLength(2);

        await server.wipe();
        await expect.poll(() => gaps).toEqual([{ reason: "reset" }]);
        const closes = collect(a.onClose);
        own(await native.joinRoom(server.url, "r", { id: "a" }));
        await expect.poll(() => closes).toMatchObject([{ code: "replaced" }]);
      },
    );

    test("a burst of several windows arrives whole", async ({ serve, own }) => {
      const { url } = await serve({}, SERVERS[version]);
      const room = own(await stranger.joinRoom(url, "r"));
      const got = collect(room.onMessage);
      for (const n of range(100)) room.send(room.id, new Uint8Array(65_536).fill(n));
      await expect.poll(() => got.map(([n]) => n)).toEqual(range(100));
    });

    test("slots and codes", async ({ serve, own }) => {
      const { url: serverUrl } = await serve({}, SERVERS[version]);
      const [readAddress, writeAddress] = ["a".repeat(96), "a".repeat(96)];
      const connector = new stranger.HandshakeserverConnector({
        serverUrl,
        readAddress,
        writeAddress,
      });
      const seen = collect((listener) => own({ close: connector.watch(listener) }));
      expect(await connector.read()).toBe(null);
      await connector.write({ offer: 1 });
      await expect.poll(() => seen).toEqual([{ offer: 1 }]);
      expect(await connector.read()).toEqual({ offer: 1 });
      const { code, room } = await stranger.createCode(serverUrl);
      expect(await stranger.redeemCode(serverUrl, code)).toMatchObject({ room });
    });
  },
);

test("today's client names a server that is too old as the cause", async ({ serve }) => {
  const { url } = await serve({}, SERVERS["0.1"]);
  const attempts = [
    () => today.joinRoom(url, "r"),
    () => today.joinRoom(url, "r", { WebSocket: null }),
    () => today.publish(url, "r", 1),
    () => today.sendMail(url, "r", "a", 1),
  ];
  for (const attempt of attempts) {
    expect(await failureOf(attempt)).toMatchObject({
      code: "unsupported_version",
      message: expect.stringMatching(/Upgrade/),
    });
  }
});

describe.for(["today", PREVIOUS])("with the server of %s, both clients", (version) => {
  const joinBoth = (server, own) =>
    Promise.all(
      [today, CLIENTS[PREVIOUS]].map(async (client) => own(await client.joinRoom(server.url, "r"))),
    );

  test("read one feed, with the same cursors", async ({ serve, own }) => {
    const server = await serve({}, SERVERS[version]);
    const [a, b] = await joinBoth(server, own);
    const feeds = [today.openFeed(a), CLIENTS[PREVIOUS].openFeed(b)];
    const readers = feeds.map((feed) => follow(feed, { last: Infinity }));
    const results = [];
    for (const n of range(6)) results.push(await feeds[n % 2].publish(n));
    results.push(await CLIENTS[PREVIOUS].publish(server.url, "r", 6));
    await server.restart();
    results.push(await feeds[0].publish(7));
    for (const { infos } of readers) await expect.poll(() => infos).toMatchObject(results);
    for (const feed of feeds)
      expect(dataOf(await feed.history({ before: results[3].cursor }))).toEqual([0, 1, 2]);
  });

  test("page back through a secure feed, and take nothing for a replay", async ({ serve, own }) => {
    const [a, b] = await joinBoth(await serve({}, SERVERS[version]), own);
    const key = e2ee.createKey();
    const released = await importReleased(PREVIOUS, "client/e2ee/index.ts");
    const feeds = [
      await e2ee.secureFeed(today.openFeed(a), { key }),
      await released.secureFeed(CLIENTS[PREVIOUS].openFeed(b), { key }),
    ];
    const results = [];
    for (const n of range(6)) {
      results.push(await feeds[n % 2].publish(n));
      await sleep(2);
    }
    for (const [side, feed] of feeds.entries()) {
      const { events, infos } = follow(feed, { last: 2 });
      await expect.poll(() => events).toEqual([4, 5]);
      expect(infos[side]).toMatchObject(results[4 + side]);
      expect(dataOf(await feed.history({ before: infos[0].cursor }))).toEqual(range(4));
      expect([dataOf(await feed.history()), events]).toEqual([range(6), [4, 5]]);
    }
  });
});
