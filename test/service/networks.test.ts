// Links that are slow, and proxies that half work. These take real time, so they take it together.
import { describe } from "vitest";
import { HandshakeserverConnector } from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { collect, range, SECRET, scaled, sleep, test, untilOnSocket } from "../support/fixtures.ts";

const MiB = 1 << 20;
/** 10 KiB/s, in the quicker time. */
const SLOW = 10_240 / scaled(1);
const LONG = { timeout: 200_000 };
const TRANSPORTS = [{}, { WebSocket: null }];

const connectorAt = ({ url, timeScale }, read, write, options) =>
  new HandshakeserverConnector({
    serverUrl: url,
    timeScale,
    readAddress: read.repeat(96),
    writeAddress: write.repeat(96),
    ...options,
  });

describe.concurrent("in real time", () => {
  test.for(TRANSPORTS.flatMap((via) => ["up", "down"].map((way) => [way, via])))(
    "at 10 KiB/s the largest message goes %s with no reconnect, and presence goes past it (%j)",
    LONG,
    async ([way, via], { quick: server, proxyTo, join, expect }) => {
      const proxy = await proxyTo(server);
      const [slow, fast] = [await join(proxy, "slow", via), await join(server, "fast")];
      const [from, to] = way === "up" ? [slow, fast] : [fast, slow];
      const [downs, seenByFast] = [collect(slow.onDown), collect(fast.onPresence)];
      const got = collect(to.onMessage);
      proxy.bytesPerSecond = SLOW;
      const sent = from.send(to.id, new Uint8Array(MiB));
      await sleep(scaled(3000));

      from.setMeta("busy");
      await expect.poll(() => to.peers.get(from.id).meta).toBe("busy");
      await to.send(from.id, "the other way");
      expect(got).toEqual([]);
      await expect.poll(() => got.map(({ length }) => length), { timeout: 170_000 }).toEqual([MiB]);
      await sent;
      expect([downs, seenByFast.filter(({ type }) => type === "leave")]).toEqual([[], []]);
    },
  );

  test(
    "at 10 KiB/s a full slot is written, read and watched",
    LONG,
    async ({ quick: server, proxyTo, own, expect }) => {
      const proxy = await proxyTo(server);
      proxy.bytesPerSecond = SLOW;
      const connector = connectorAt(proxy, "1", "1");
      const value = "x".repeat(250_000);
      await connector.write(value);
      const seen = collect((listener) => own({ close: connector.watch(listener) }));
      expect(await connector.read()).toBe(value);
      await expect
        .poll(() => seen.map(({ length }) => length), { timeout: 90_000 })
        .toEqual([250_000]);
    },
  );

  test(
    "where sockets die after their welcome HTTP takes over, stays, and gives way once they last",
    LONG,
    async ({ quick: server, proxyTo, join, expect }) => {
      const proxy = await proxyTo(server);
      proxy.upgrades = "kill";
      const [a, b] = [await join(proxy, "a"), await join(server, "b")];
      const got = collect(b.onMessage);
      await expect.poll(() => a.isConnected && a.transport).toBe("http");
      const [downs, upgrades] = [collect(a.onDown), proxy.upgradesSeen];
      for (const n of range(60)) await a.send("b", n);
      await expect.poll(() => proxy.upgradesSeen).toBeGreaterThan(upgrades + 1);
      expect([got, downs, a.transport]).toEqual([range(60), [], "http"]);
      proxy.upgrades = "pass";
      await untilOnSocket(a);
    },
  );

  test("a watch goes on where sockets die after their first frame", async ({
    server,
    proxyTo,
    own,
    expect,
  }) => {
    const proxy = await proxyTo(server);
    proxy.upgrades = "kill";
    const seen = collect((listener) =>
      own({ close: connectorAt(proxy, "2", "3").watch(listener) }),
    );
    for (const n of range(6)) {
      await connectorAt(server, "3", "2").write(n);
      await expect.poll(() => seen.at(-1)).toBe(n);
      await sleep(500);
    }
    expect(proxy.upgradesSeen).toBe(3);
  });

  test.for(TRANSPORTS)(
    "a token is renewed in time, and no broadcast is missed (%j)",
    async (via, { serve, join, expect }) => {
      const server = await serve({ AUTH_SECRET: SECRET });
      const tokens = [];
      const token = async () => {
        tokens.push(await createToken(SECRET, { room: "*", ttlSeconds: 6 }));
        return tokens.at(-1);
      };
      const idle = await join(server, undefined, { token, ...via });
      const other = await join(server, undefined, {
        token: await createToken(SECRET, { room: "*" }),
      });
      const [got, downs] = [collect(idle.onMessage), collect(idle.onDown)];
      for (const n of range(2)) {
        await sleep(8000);
        other.broadcast(n);
      }
      await expect.poll(() => got).toEqual([0, 1]);
      expect([downs, tokens.length > 2]).toEqual([[], true]);
    },
  );

  test("a token that cannot be renewed still ends the session", async ({ serve, join, expect }) => {
    const server = await serve({ AUTH_SECRET: SECRET });
    const rooms = ["*"];
    const token = () => createToken(SECRET, { room: rooms.shift() ?? "other", ttlSeconds: 3 });
    const room = await join(server, undefined, { token });
    const closes = collect(room.onClose);
    await sleep(4500);
    room.send("anyone", "late");
    await expect.poll(() => closes).toMatchObject([{ code: "forbidden" }]);
  });
});
