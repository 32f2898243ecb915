// The published clients of PeerJS, y-webrtc, p2pt and Trystero's torrent strategy, in Chromium.
import { describe, expect } from "vitest";
import { browserTest } from "../support/browser.ts";
import { range, SECRET, sleep } from "../support/fixtures.ts";
import { openSocket } from "../support/sockets.ts";

const test = browserTest("dialects/published/page.ts");
const pagesOf = (openPage, count) => Promise.all(range(count).map(() => openPage()));

describe("PeerJS", () => {
  /** A page whose `start(id)` makes `peer`, and resolves with its id or its first error's type. */
  async function peerPage(openPage, { port }, path) {
    const page = await openPage();
    await page.evaluate(
      (options) => {
        Object.assign(window, { got: [], errors: [] });
        window.start = (id) =>
          new Promise((resolve) => {
            window.peer = new lib.Peer(id, options);
            peer
              .on("open", resolve)
              .on("error", (error) => errors.push(error) && resolve(error.type));
            peer.on("connection", (connection) => connection.on("data", (data) => got.push(data)));
          });
        window.write = (id, text) => {
          window.connection = peer.connect(id);
          connection.on("open", () => connection.send(text));
        };
      },
      { host: "127.0.0.1", port, secure: false, path, config: { iceServers: [] } },
    );
    return page;
  }

  test("ids, data, a call, and reconnecting after a restart", async ({ serve, openPage }) => {
    const server = await serve();
    const [a, b] = await Promise.all(range(2).map(() => peerPage(openPage, server, "/peerjs/app")));
    expect(await a.evaluate(() => start("ann b_c"))).toBe("ann b_c");
    expect(await b.evaluate(() => start("ann b_c"))).toBe("unavailable-id");
    const assigned = await b.evaluate(() => start());
    await server.evict("peerjs:app");
    await a.evaluate((id) => write(id, "one"), assigned);
    await expect.poll(() => b.evaluate(() => got)).toEqual(["one"]);

    await a.evaluate(
      () =>
        peer.on("call", (call) => {
          call.answer();
          call.on("stream", (srcObject) =>
            document.body.append(
              Object.assign(document.createElement("video"), {
                srcObject,
                muted: true,
                autoplay: true,
              }),
            ),
          );
        }) && undefined,
    );
    await b.evaluate(async () => {
      window.call = peer.call(
        "ann b_c",
        await navigator.mediaDevices.getUserMedia({ video: { width: 160 } }),
      );
    });
    await expect
      .poll(() => a.evaluate(() => document.querySelector("video")?.videoWidth ?? 0))
      .toBeGreaterThan(0);
    await b.evaluate(() => call.close());

    await server.restart();
    await a.evaluate(() => connection.send("outlives the socket"));
    for (const page of [a, b]) {
      await page.waitForFunction(() => peer.disconnected);
      await page.evaluate(() => new Promise((resolve) => peer.once("open", resolve).reconnect()));
    }
    await a.evaluate((id) => write(id, "two"), assigned);
    await expect.poll(() => b.evaluate(() => got)).toEqual(["one", "outlives the socket", "two"]);
  });

  test("an offer waits a moment for its peer, and then it is unavailable", async ({
    server,
    openPage,
  }) => {
    const [a, b] = await Promise.all(
      range(2).map(() => peerPage(openPage, server, "/peerjs/late/")),
    );
    await a.evaluate(() => start("a"));
    await a.evaluate(() => ["nobody", "b"].map((id) => write(id, "early")));
    await sleep(500);
    await b.evaluate(() => start("b"));
    await expect.poll(() => b.evaluate(() => got)).toEqual(["early"]);
    await expect
      .poll(() => a.evaluate(() => errors.map(({ type }) => type)))
      .toEqual(["peer-unavailable"]);
  });

  test("a refusal reaches the app with its reason", async ({ serve, openPage }) => {
    const page = await peerPage(openPage, await serve({ AUTH_SECRET: SECRET }), "/peerjs/app");
    expect(await page.evaluate(() => start("a"))).toBe("server-error");
    expect(await page.evaluate(() => errors[0].message)).toMatch("needs a token");
  });
});

describe("y-webrtc", () => {
  const edit = (page, url, name, password) =>
    page.evaluate(
      ([url, name, password]) => {
        const doc = new lib.Y.Doc();
        const options = { signaling: [url], password, peerOpts: { config: { iceServers: [] } } };
        window[name] = new lib.WebrtcProvider(name, doc, options);
        doc.getArray("list").push([doc.clientID]);
      },
      [url, name, password],
    );
  const listIn = (page, name) =>
    page.evaluate((name) => window[name].doc.getArray("list").toArray(), name);

  test("three contexts converge, with a password and without, across sleep and a restart", async ({
    serve,
    openPage,
  }) => {
    const server = await serve();
    const pages = await pagesOf(openPage, 3);
    for (const [index, page] of pages.entries()) {
      await edit(page, `${server.ws}/y-webrtc/app`, "plain");
      await edit(page, `${server.ws}/y-webrtc/app`, "locked", "secret");
      for (const name of ["plain", "locked"])
        await expect.poll(() => listIn(page, name)).toHaveLength(index + 1);
      await page.waitForFunction(() => plain.signalingConns[0].connected);
      await (index ? server.restart() : server.evict("y-webrtc:app"));
      for (const each of pages.slice(0, index + 1))
        await each.waitForFunction(() => plain.signalingConns[0].connected);
    }
    for (const name of ["plain", "locked"]) {
      for (const page of pages)
        await expect.poll(() => listIn(page, name)).toEqual(await listIn(pages[2], name));
    }
  });

  test("a refusal sets off no tight loop", async ({ serve, openPage }) => {
    const [server, page] = [
      await serve({ ALLOWED_ORIGINS: "https://app.example" }),
      await openPage(),
    ];
    const times = [];
    page.on("websocket", () => times.push(performance.now()));
    await edit(page, `${server.ws}/y-webrtc/app`, "refused");
    await expect.poll(() => times.length).toBeGreaterThanOrEqual(4);
    expect(
      await page.evaluate(() => refused.signalingConns[0].unsuccessfulReconnects),
    ).toBeGreaterThanOrEqual(3);
  });
});

describe("the tracker", () => {
  test("p2pt's peers meet, and the swarm's counts are right", async ({ server, openPage, own }) => {
    const url = `${server.ws}/tracker/p2pt`;
    const pages = await pagesOf(openPage, 3);
    for (const [index, page] of pages.entries()) {
      const stats = await page.evaluate(
        (url) =>
          new Promise((resolve) => {
            // It has no option for this, and would otherwise ask a public STUN server.
            window.got = [];
            window.p2pt = new lib.P2PT([url], "app");
            p2pt._rtcConfig = { iceServers: [] };
            p2pt.on("peerconnect", (peer) => p2pt.send(peer, "hello"));
            p2pt.on("msg", (_, text) => got.push(text));
            p2pt.once("update", ({ incomplete }) => resolve(incomplete));
            p2pt.start();
          }),
        url,
      );
      expect(stats).toBe(index + 1);
    }
    for (const page of pages)
      await expect.poll(() => page.evaluate(() => got)).toEqual(["hello", "hello"]);

    const info_hash = await pages[0].evaluate(() => p2pt._infoHashBinary);
    const line = own(await openSocket(url));
    await pages[0].close();
    const count = () => {
      line.say({ action: "scrape", info_hash });
      return line.frames.at(-1)?.files[info_hash].incomplete;
    };
    await expect.poll(count).toBe(2);
  });

  test("Trystero's peers all meet, a newcomer after a restart too", async ({ serve, openPage }) => {
    const server = await serve();
    const pages = await pagesOf(openPage, 5);
    const join = (page) =>
      page.evaluate((url) => {
        const config = {
          appId: "app",
          relayConfig: { urls: [url] },
          rtcConfig: { iceServers: [] },
        };
        window.room = lib.torrent.joinRoom(config, "room");
      }, `${server.ws}/tracker/trystero`);
    const met = (some) =>
      Promise.all(some.map((page) => page.evaluate(() => Object.keys(room.getPeers()).length)));
    await Promise.all(pages.slice(1).map(join));
    await expect.poll(() => met(pages.slice(1)), { timeout: 60_000 }).toEqual([3, 3, 3, 3]);
    await server.restart();
    await join(pages[0]);
    await expect.poll(() => met(pages), { timeout: 60_000 }).toEqual([4, 4, 4, 4, 4]);
  });
});
