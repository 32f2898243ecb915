import { expect } from "vitest";
import { test } from "./pages.ts";

test.for([false, true])(
  "rtcInitiator and rtcResponder connect, and close drains first (nonTrickle: %s)",
  async (nonTrickle, { server, members }) => {
    const pages = await members(server);
    await pages.all(async (nonTrickle) => {
      const channel = room.channel(room.id === "a" ? "b" : "a");
      window.signals = collect(channel.onMessage);
      window.tx = await (room.id === "a" ? lib.rtcInitiator : lib.rtcResponder)(channel, {
        iceServers: [],
        nonTrickle,
      });
      [window.got, window.ups, window.closes, window.errors] = [
        tx.onMessage,
        tx.onUp,
        tx.onClose,
        tx.onError,
      ].map(collect);
    }, nonTrickle);
    const refusal = await pages[0].evaluate(async () => {
      tx.send(new Uint8Array(10_000_000));
      await tx.close();
      return Promise.try(() => tx.send(1)).catch((error) => error.code);
    });
    expect(refusal).toBe("NC_TX_SEND");
    await expect
      .poll(() =>
        pages.all(() => [
          got.map(({ length }) => length),
          ups.length,
          closes,
          errors,
          livePcs().length,
        ]),
      )
      .toEqual([
        [[], 1, [undefined], [], 0],
        [[10_000_000], 1, [undefined], [], 0],
      ]);
    expect(await pages[1].evaluate(() => signals.some(({ type }) => type === "ice"))).toBe(
      !nonTrickle,
    );
  },
);

test("candidates come before the offer, mixed with an earlier attempt", async ({
  server,
  members,
}) => {
  const [page] = await members(server, ["a"]);
  const [timeout, received] = await page.evaluate(async () => {
    const end = () => {
      const self = { sent: [], hear() {} };
      self.send = (signal) => (self.to ? self.to.hear(signal) : self.sent.push(signal));
      self.onMessage = (listener) => Object.assign(self, { hear: listener }) && (() => {});
      return self;
    };
    const candidates = ({ sent }) => sent.filter(({ type }) => type === "ice");
    const [old, a, b] = [end(), end(), end()];
    const timeout = await lib.rtcInitiator(old, { timeoutMs: 1000 }).catch((error) => error.code);
    const connecting = [lib.rtcInitiator(a), lib.rtcResponder(b)];
    while (pcs.at(-1).iceGatheringState !== "complete" || !candidates(a).length)
      await new Promise((resolve) => setTimeout(resolve, 20));
    [a.to, b.to] = [b, a];
    for (const signal of [
      ...old.sent,
      null,
      "junk",
      ...candidates(a),
      ...candidates(old),
      a.sent[0],
      ...candidates(old),
    ])
      b.hear(signal);
    const [one, two] = await Promise.all(connecting);
    one.send("through");
    return [timeout, await new Promise((resolve) => two.onMessage(resolve))];
  });
  expect([timeout, received]).toEqual(["timeout", "through"]);
});

test("a peer that vanishes is a down, then a close with its reason", async ({
  server,
  members,
}) => {
  const pages = await members(server);
  await pages.all(async () => {
    window.tx = await (room.id === "a"
      ? lib.rtcInitiator(room.channel("b"))
      : lib.rtcResponder(room.channel("a")));
    [window.downs, window.closes] = [tx.onDown, tx.onClose].map(collect);
  });
  await pages[1].evaluate(() => livePcs()[0].close());
  await expect
    .poll(() => pages[0].evaluate(() => [...downs, ...closes].map(({ code }) => code)))
    .toEqual(["rtc_failed", "rtc_failed"]);
});

test.for(["watching", "polling"])(
  "Link connects over a %s connector, past a stale offer and a wrong clock, and reconnects",
  async (kind, { server, members }) => {
    const pages = await members(server);
    const addresses = [1, 2].map((n) => `${n}${kind.length}`.repeat(48));
    await pages.all(
      ([serverUrl, addresses, kind]) => {
        const priority = room.id === "a";
        const [readAddress, writeAddress] = priority ? addresses : addresses.toReversed();
        window.connector = new lib.HandshakeserverConnector({
          serverUrl,
          readAddress,
          writeAddress,
        });
        const plain = { read: () => connector.read(), write: (data) => connector.write(data) };
        if (priority)
          Date.now = (
            (now) => () =>
              now() - 86_400_000
          )(Date.now);
        window.start = () => {
          window.link = new lib.Link({
            readWriteInterface: kind === "polling" ? plain : connector,
            priority,
          });
          window.seen = [];
          link.onPresenceUpdate = (time) => seen.push(time);
          window.got = collect(link.onMessage);
          link.send(`from ${room.id}`);
          return link.connect();
        };
      },
      [server.url, addresses, kind],
    );
    const state = () => pages.all(() => [link.connected, link.disconnected, got]);
    const connected = [
      [true, false, ["from b"]],
      [true, false, ["from a"]],
    ];
    await pages.all(() => start());
    await expect.poll(state).toEqual(connected);

    // Both slots now hold the signals of a link that is gone.
    await pages.all(() => link.disconnect());
    const made = await pages[1].evaluate(() => pcs.length);
    await pages[1].evaluate(() => start());
    expect(await pages[1].evaluate(() => [link.connected, pcs.length])).toEqual([false, made]);
    const before = Date.now();
    await pages[0].evaluate(() => start());
    await expect.poll(state).toEqual(connected);
    const [lastSeen, reported] = await pages[1].evaluate(() => [link.lastSeen, seen.at(-1)]);
    expect([lastSeen >= before, reported]).toEqual([true, lastSeen]);

    await pages[0].evaluate(() => {
      livePcs()[0].channel.close();
      link.send("again");
    });
    await expect.poll(() => pages[1].evaluate(() => got)).toEqual(["from a", "again"]);
  },
);
