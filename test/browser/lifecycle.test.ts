import { describe, vi } from "vitest";
import { browserTest } from "../support/browser.ts";
import { collect, scaled, sleep } from "../support/fixtures.ts";

const test = browserTest();

async function enter(page, url, name, timeScale) {
  await page.evaluate(
    async ([url, name, timeScale]) => {
      window.room = await lib.joinRoom(url, name, { id: "page", timeScale });
      window.got = [];
      room.onMessage((data) => got.push(data));
    },
    [url, name, timeScale],
  );
  // On a busy machine an upgrade may look stalled, so the room may begin over HTTP and then move.
  const onSocket = () => page.evaluate(() => room.isConnected && room.transport === "websocket");
  await vi.waitUntil(onSocket, { timeout: 60_000 });
}

/** Headless Chromium hides no tab, so this gives the page what a hidden one gets. */
function throttleWhenHidden() {
  let hidden = false;
  const timers = new Map();
  let next = 1;
  const { setTimeout: realTimeout, setInterval: realInterval } = window;
  const add = (run, ms, every) =>
    timers.set(next, { run, at: performance.now() + ms, every }) && next++;
  window.setTimeout = (run, ms = 0) => add(run, ms);
  window.setInterval = (run, ms) => add(run, ms, ms);
  window.clearTimeout = window.clearInterval = (id) => timers.delete(id);
  const fire = () => {
    for (const [id, timer] of [...timers]) {
      if (timer.at > performance.now() || !timers.has(id)) continue;
      if (timer.every) timer.at = performance.now() + timer.every;
      else timers.delete(id);
      timer.run();
    }
  };
  realInterval(() => hidden || fire(), 20);
  Object.defineProperty(document, "hidden", { get: () => hidden });
  window.hide = () => {
    hidden = true;
    document.dispatchEvent(new Event("visibilitychange", { bubbles: true }));
    realTimeout(fire, 30_000);
  };
}

/** With no heartbeat, only a probe can notice a dead link. */
function stopHeartbeats() {
  window.setInterval = () => 0;
}

describe.concurrent("in a page", () => {
  test("a hidden tab stays, and its mail and acknowledgements flow", {
    timeout: 150_000,
  }, async ({ quick: server, proxyTo, openPage, join, lobby, expect }) => {
    const proxy = await proxyTo(server);
    const page = await openPage({ init: throttleWhenHidden });
    const other = await join(server, "other");
    const events = collect(other.onPresence);
    await enter(page, proxy.url, lobby, server.timeScale);
    const upgrades = proxy.upgradesSeen;
    await page.evaluate(() => {
      room.onMessage((data) => room.send("other", data));
      hide();
    });
    const echoes = collect(other.onMessage);
    await other.send("page", "ping");
    // No timer has fired in the page yet, and none will for a minute of the quicker time.
    await expect.poll(() => echoes).toEqual(["ping"]);
    await expect
      .poll(
        async () =>
          (await (await fetch(`${server.url}/v1/rooms/${lobby}/mail?id=page`)).json()).messages,
      )
      .toEqual([]);
    await sleep(scaled(62_000));
    expect([events.map(({ type }) => type), proxy.upgradesSeen]).toEqual([["join"], upgrades]);
  });

  test.for(["online", "visibilitychange"])(
    "on %s a half-open socket is abandoned",
    async (type, { server, proxyTo, openPage, join, lobby, expect }) => {
      const proxy = await proxyTo(server);
      const page = await openPage({ init: stopHeartbeats });
      await enter(page, proxy.url, lobby);
      proxy.swallow();
      await (await join(server, "other")).send("page", "after the change");
      await page.evaluate(
        (type) => document.dispatchEvent(new Event(type, { bubbles: true })),
        type,
      );
      await expect.poll(() => page.evaluate(() => got)).toEqual(["after the change"]);
    },
  );

  test("back from the back/forward cache, with one socket and the backlog", async ({
    server,
    proxyTo,
    openPage,
    join,
    lobby,
    expect,
  }) => {
    const proxy = await proxyTo(server);
    const other = await join(server, "other");
    const page = await openPage();
    await enter(page, proxy.url, lobby);
    await expect.poll(() => other.peers.size).toBe(1);
    // Playwright cannot follow a page into the cache, so the pages drive and report themselves.
    const reports = collect(other.onMessage);
    await page.addInitScript(
      ([url, name]) => {
        const backlogWaits = async () =>
          (await (await fetch(`${url}/v1/rooms/${name}/mail?id=page`)).json()).messages.length;
        const timer = setInterval(async () => {
          if (!(await backlogWaits())) return;
          clearInterval(timer);
          history.go(-1);
        }, 500);
      },
      [server.url, lobby],
    );
    await page.evaluate(() => {
      addEventListener("pageshow", ({ persisted }) => room.send("other", { persisted }));
      room.onMessage((data) => room.send("other", data));
      setTimeout(() => location.assign("/away"));
    });
    await expect.poll(() => other.peers.size).toBe(0);
    await other.send("page", "backlog");
    await expect.poll(() => reports).toEqual([{ persisted: true }, "backlog"]);
    await expect.poll(proxy.openSockets).toBe(1);
  });

  test.for(["then", "signal"])(
    "join, close by %s, and join in one tick",
    async (how, { server, proxyTo, openPage, join, lobby, expect }) => {
      const proxy = await proxyTo(server);
      const other = await join(server, "other");
      const page = await openPage();
      await page.evaluate(
        async ([url, name, how]) => {
          const aborter = new AbortController();
          const first = lib.joinRoom(url, name, { id: "page", signal: aborter.signal });
          if (how === "then") first.then((room) => room.close());
          else aborter.abort();
          window.room = await lib.joinRoom(url, name, { id: "page" });
          await room.send("other", "mounted");
        },
        [proxy.url, lobby, how],
      );
      const got = collect(other.onMessage);
      await expect
        .poll(() => [got, proxy.openSockets(), [...other.peers.keys()]])
        .toEqual([["mounted"], 1, ["page"]]);
    },
  );

  test("closing the tab is a leave", async ({ server, openPage, join, lobby, expect }) => {
    const events = collect((await join(server, "other")).onPresence);
    const page = await openPage();
    await enter(page, server.url, lobby);
    await page.close();
    await expect.poll(() => events.map(({ type }) => type)).toEqual(["join", "leave"]);
  });
});
