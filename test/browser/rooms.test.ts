import { expect } from "vitest";
import { browserTest } from "../support/browser.ts";
import { range, SECRET } from "../support/fixtures.ts";

const test = browserTest();

const enter = (page, url, name, options) =>
  page.evaluate(
    async ([url, name, options]) => {
      window.room = await lib.joinRoom(url, name, options);
      window.got = [];
      room.onMessage((data) => got.push(data));
    },
    [url, name, options],
  );
const mail = (page) => () => page.evaluate(() => got);

test.for([{}, { WebSocket: null }])(
  "pages see each other, exchange JSON and bytes, and get mail from when they were offline (%j)",
  async (via, { server, openPage, lobby }) => {
    const [a, b, c] = await Promise.all(range(3).map(() => openPage()));
    await enter(a, server.url, lobby, { id: "a", meta: { name: "Ä" }, ...via });
    await enter(b, server.url, lobby, { id: "b", ...via });
    await expect.poll(() => a.evaluate(() => [...room.peers.keys()])).toEqual(["b"]);
    expect(await b.evaluate(() => room.peers.get("a").meta)).toEqual({ name: "Ä" });
    await a.evaluate(() => room.send("b", { text: "hi", bytes: Uint8Array.of(1, 255).buffer }));
    await b.evaluate(() => room.send("a", Uint8Array.of(7)));
    await expect.poll(mail(b)).toEqual([{ text: "hi", bytes: Uint8Array.of(1, 255) }]);
    await expect.poll(mail(a)).toEqual([Uint8Array.of(7)]);

    await a.evaluate((numbers) => Promise.all(numbers.map((n) => room.send("c", n))), range(100));
    await enter(c, server.url, lobby, { id: "c", ...via });
    await expect.poll(mail(c)).toEqual(range(100));
    await c.evaluate(() => room.close());
    await expect.poll(() => a.evaluate(() => room.peers.has("c"))).toBe(false);
    await enter(c, server.url, lobby, { id: "c", ...via });
    await a.evaluate(() => room.send("c", "end"));
    await expect.poll(mail(c)).toEqual(["end"]);
  },
);

test("a refusal reaches the page with its reason, and is not retried", async ({
  serve,
  proxyTo,
  openPage,
}) => {
  const page = await openPage();
  const cases = [
    [{ ALLOWED_ORIGINS: "https://app.example" }, "origin_not_allowed"],
    [{ AUTH_SECRET: SECRET }, "unauthorized"],
  ];
  for (const [vars, code] of cases) {
    const proxy = await proxyTo(await serve(vars));
    for (const via of [{}, { WebSocket: null }]) {
      expect(
        await page.evaluate(
          ([url, via]) => lib.joinRoom(url, "x", via).catch((error) => error.code),
          [proxy.url, via],
        ),
      ).toBe(code);
    }
    expect(proxy.upgradesSeen).toBe(1);
  }
});

test("NoisyTransfer's published rtcInitiator and rtcResponder connect through us", async ({
  server,
  openPage,
  lobby,
}) => {
  const side = async (side, connect) =>
    (await openPage()).evaluate(
      async ([url, room, side, connect]) => {
        const signal = await lib.noisy.mailboxTransport(url, { room, side });
        const tx = await lib.noisy[connect](signal, { iceServers: [] });
        const greeting = new Promise((resolve) => tx.onMessage(resolve));
        // Their responder can resolve before its channel has opened, and `send` throws until it has.
        setInterval(() => Promise.try(() => tx.send({ type: "hello", side })).catch(() => {}), 50);
        return (await greeting).side;
      },
      [`${server.ws}/ws`, lobby, side, connect],
    );
  expect(await Promise.all([side("A", "rtcInitiator"), side("B", "rtcResponder")])).toEqual([
    "B",
    "A",
  ]);
});

test("a data channel opens with only the connector between two pages, and fetch sees the same slots", async ({
  server,
  openPage,
}) => {
  const [one, two] = ["1".repeat(96), "2".repeat(96)];
  const pages = [await openPage(), await openPage()];
  const side = (page, readAddress, writeAddress, offers) =>
    page.evaluate(
      async ([options, offers]) => {
        window.connector = new lib.HandshakeserverConnector(options);
        const pc = new RTCPeerConnection({ iceServers: [] });
        const channel = pc.createDataChannel("x", { negotiated: true, id: 0 });
        pc.onicecandidate = ({ candidate }) => candidate || connector.write(pc.localDescription);
        channel.onopen = () => setInterval(() => channel.send(offers ? "offerer" : "answerer"), 50);
        const greeting = new Promise((resolve) => channel.addEventListener("message", resolve));
        if (offers) await pc.setLocalDescription();
        await pc.setRemoteDescription(await new Promise((resolve) => connector.watch(resolve)));
        if (!offers) await pc.setLocalDescription();
        return (await greeting).data;
      },
      [{ serverUrl: server.url, readAddress, writeAddress }, offers],
    );
  expect(
    await Promise.all([side(pages[0], one, two, true), side(pages[1], two, one, false)]),
  ).toEqual(["answerer", "offerer"]);

  const plain = await pages[0].evaluate(
    async ([written, read, empty]) => {
      await fetch(read, {
        method: "PUT",
        headers: { "Content-Type": "application/octet-stream" },
        body: '{"plain":1}',
      });
      return [
        (await (await fetch(written)).json()).type,
        await connector.read(),
        (await fetch(empty)).status,
      ];
    },
    [two, one, "3".repeat(96)].map((address) => `${server.url}/${address}`),
  );
  expect(plain).toEqual(["offer", { plain: 1 }, 404]);
});

test("offer and answer objects of an app's own travel to a peer who comes later", async ({
  server,
  openPage,
  lobby,
}) => {
  const side = (page, id, peer) =>
    page.evaluate(
      async ([url, name, id, peer]) => {
        const room = await lib.joinRoom(url, name, { id });
        const pc = new RTCPeerConnection({ iceServers: [] });
        const channel = pc.createDataChannel("x", { negotiated: true, id: 0 });
        const describe = async () => {
          const gathered = new Promise((resolve) =>
            pc.addEventListener("icecandidate", ({ candidate }) => candidate || resolve()),
          );
          await pc.setLocalDescription();
          await gathered;
          await room.send(peer, { id: crypto.randomUUID(), description: pc.localDescription });
        };
        room.onMessage(({ description }) =>
          pc
            .setRemoteDescription(description)
            .then(() => description.type === "offer" && describe()),
        );
        window.state = () => channel.readyState;
        if (id === "early") await describe();
      },
      [server.url, lobby, id, peer],
    );
  const [early, late] = [await openPage(), await openPage()];
  await side(early, "early", "late");
  await side(late, "late", "early");
  await expect
    .poll(() => Promise.all([early, late].map((page) => page.evaluate(() => state()))))
    .toEqual(["open", "open"]);
});
