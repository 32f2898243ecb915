// The released client against today's server, today's client against the released server, and both
// clients in one room.
import { describe, expect } from "vitest";
import * as today from "../../client/index.ts";
import { collect, range, test } from "../support/fixtures.ts";
import { importReleased, releasedPath } from "./index.ts";

const released = await importReleased("0.1", "client/index.ts");
const SERVERS = { released: { entry: releasedPath("0.1", "worker/index.ts") }, today: {} };

describe.for([
  ["today", released, today],
  ["released", today, released],
])("the server of %s", ([version, stranger, native]) => {
  test.for([{}, { WebSocket: null }])(
    "mail, labels, live messages, presence and gaps, across a restart (%j)",
    async (via, { serve, own }) => {
      const server = await serve({ MAX_MAILBOX_BYTES: 3_000_000 }, SERVERS[version]);
      const a = own(await stranger.joinRoom(server.url, "r", { id: "a", meta: 1, ...via }));
      const errors = collect(a.onError);
      const large = range(5).map((n) => a.channel("b", "large").send(new Uint8Array(1e6).fill(n)));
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
});
