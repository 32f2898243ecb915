import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { expect, vi } from "vitest";
import { getPresence, openFeed } from "../../client/index.ts";
import { useFeed, useMessages, usePeers, useRoom } from "../../client/react/index.ts";
import { createToken } from "../../client/token.ts";
import { dataOf, publishAll } from "../feeds/support.ts";
import { browserTest } from "../support/browser.ts";
import { range, SECRET } from "../support/fixtures.ts";

const test = browserTest("browser/react-page.ts").extend({
  /** `show` renders two components that name the same room, and `sees` polls what the second has. */
  app: async ({ openPage }, use) => {
    const page = await openPage();
    const [sockets, complaints] = [[], []];
    page.on("websocket", (socket) => sockets.push(socket));
    page.on(
      "console",
      (line) =>
        /Warning|React|getSnapshot/.test(line.text()) &&
        line.type() === "error" &&
        complaints.push(line.text()),
    );
    await page.evaluate(() => {
      const { React, createRoot, useRoom, usePeers, useMessages, useFeed } = lib;
      const root = createRoot(document.body.appendChild(document.createElement("div")));
      window.mail = [];
      const Status = ({ url, name, options }) => useRoom(url, name, { ...options }).status;
      function Probe({ url, name, options, tag }) {
        const { room, status, error } = useRoom(url, name, { ...options });
        useMessages(room, (data) => mail.push([tag, data].join("")));
        window.feed = useFeed(room, { last: 3 });
        const peers = usePeers(room).map(({ id, user, meta }) => ({ id, user, meta }));
        window.state = {
          status,
          error: error?.code,
          peers,
          entries: feed.entries.map(({ data }) => data),
          more: feed.more,
        };
        return null;
      }
      const h = React.createElement;
      window.show = (props) =>
        root.render(props && h(React.StrictMode, null, h(Status, props), h(Probe, props)));
    });
    const show = (props) => page.evaluate((props) => show(props), props);
    await use({
      page,
      sockets,
      show,
      sees: () => expect.poll(() => page.evaluate(() => window.state)),
    });
    expect(complaints).toEqual([]);
  },
});

const online = (server, room) =>
  expect.poll(async () =>
    (await getPresence(server.url, room)).filter((peer) => peer.online).map(({ id }) => id),
  );

test("under StrictMode the hooks share one connection, and follow a change of room", async ({
  server,
  app,
  join,
  lobby,
}) => {
  const { page, sockets, show, sees } = app;
  const other = await join(server, "other", { user: "bo", meta: 1 });
  await publishAll(openFeed(other), range(7));
  await other.send("me", "early");
  const props = { url: server.url, name: lobby, options: { id: "me", meta: { n: 1 } }, tag: "1 " };
  await show(props);
  const peers = [{ id: "other", user: "bo", meta: 1 }];
  await sees().toEqual({ status: "up", peers, entries: [4, 5, 6], more: true });

  await page.evaluate(() => Promise.all([feed.publish(7), feed.loadMore(), feed.loadMore()]));
  await sees().toMatchObject({ entries: range(7, 1), more: true });
  await page.evaluate(() => feed.loadMore());
  other.setMeta(2);
  await sees().toMatchObject({ entries: range(8), more: false, peers: [{ meta: 2 }] });

  await show({ ...props, options: { id: "me", meta: { n: 2 } }, tag: "2 " });
  await expect.poll(() => other.peers.get("me")?.meta).toEqual({ n: 2 });
  await other.send("me", "late");
  await expect.poll(() => page.evaluate(() => mail)).toEqual(["1 early", "2 late"]);
  expect(sockets).toHaveLength(1);

  await show({ ...props, name: `${lobby} 2` });
  await sees().toEqual({ status: "up", peers: [], entries: [], more: false });
  await online(server, lobby).toEqual(["other"]);
  await show(null);
  await online(server, `${lobby} 2`).toEqual([]);
});

test("the status follows a refusal, a better token and a restart", async ({ serve, app }) => {
  const server = await serve({ AUTH_SECRET: SECRET });
  const { page, show, sees } = app;
  await show({ url: server.url, name: "r", options: { token: "wrong" } });
  await sees().toMatchObject({ status: "closed", error: "unauthorized" });
  await show({
    url: server.url,
    name: "r",
    options: { token: await createToken(SECRET, { room: "r" }) },
  });
  await sees().toMatchObject({ status: "up", error: undefined });
  await page.evaluate(() => feed.publish(Number.NaN).catch(() => {}));
  await expect.poll(() => page.evaluate(() => feed.error?.code)).toBe("bad_value");
  await server.stop();
  await sees().toMatchObject({ status: "down", error: "network" });
  await page.evaluate(() => void feed.publish("offline"));
  await server.start();
  await sees().toMatchObject({ status: "up", entries: ["offline"] });
  await expect.poll(() => page.evaluate(() => feed.error?.code)).toBeUndefined();

  // This token comes while the join without one is on its way.
  await page.evaluate(
    ([url, token]) => {
      const late = () => show({ url, name: "late", options: { token: () => token } });
      const WebSocket = class extends window.WebSocket {
        noted = late();
      };
      show({ url, name: "late", options: { WebSocket } });
    },
    [server.url, await createToken(SECRET, { room: "late" })],
  );
  await sees().toMatchObject({ status: "up", entries: [] });
});

test.for(["gaps", "error", "neither"])(
  "entries that were trimmed while it was offline are a gap, for a component that reads %s",
  async (reads, { serve, proxyTo, join, lobby, openPage }) => {
    const server = await serve({ MAX_FEED_BYTES: 4000 });
    const [proxy, page] = [await proxyTo(server), await openPage()];
    await page.evaluate(
      ([url, name, reads]) => {
        const { React, createRoot, useRoom, useFeed } = lib;
        window.told = { onError: [] };
        function Chat() {
          const { room } = useRoom(url, name);
          const feed = useFeed(room);
          React.useEffect(() => room?.onError(({ code }) => told.onError.push(code)), [room]);
          if (reads !== "neither") told[reads] = reads === "gaps" ? feed.gaps : feed.error?.code;
          window.latest = feed.entries.at(-1)?.seq;
          return null;
        }
        createRoot(document.createElement("div")).render(React.createElement(Chat));
      },
      [proxy.url, lobby, reads],
    );
    const feed = openFeed(await join(server, "writer"));
    await feed.publish("seen");
    await page.waitForFunction(() => window.latest === 1);
    proxy.swallowing = true;
    proxy.cut();
    for (const _ of range(20)) await feed.publish("x".repeat(500));
    proxy.swallowing = false;
    proxy.cut();
    await page.waitForFunction(() => window.latest === 21);
    const expected = {
      gaps: { gaps: [{ reason: "expired", first: 2, last: expect.any(Number) }], onError: [] },
      error: { error: "gap", onError: [] },
      neither: { onError: ["gap"] },
    };
    expect(await page.evaluate(() => told)).toEqual(expected[reads]);
  },
);

/** Renders a feed, and notes what each render had in `renders`. `show` renders it with other props. */
function showNotes(page, props) {
  return page.evaluate((props) => {
    const { React, createRoot, useRoom, useFeed, storedOutbox } = lib;
    const [root, outbox] = [createRoot(document.createElement("div")), storedOutbox()];
    const dataOf = (list) => list.map(({ data }) => data);
    window.renders = [];
    function Notes({ url, name, options, isKept, says }) {
      const { room, status, error } = useRoom(url, name, { ...options, outbox: isKept && outbox });
      const { entries, pending, loading, publish } = useFeed(room);
      window.publish = publish;
      React.useEffect(() => {
        if (says) window.said = publish(says).catch(({ code }) => code);
      }, [says, publish]);
      const lists = { entries: dataOf(entries), pending: dataOf(pending) };
      renders.push({ status, error: error?.code, hasRoom: !!room, loading, ...lists });
      return null;
    }
    window.show = (changes) => root.render(React.createElement(Notes, { ...props, ...changes }));
    show();
  }, props);
}

const lastRender = (page) => expect.poll(() => page.evaluate(() => renders.at(-1)));

test("it is idle until it has a name, loading until the entries come, and shows an entry as pending until then", async ({
  server,
  proxyTo,
  join,
  lobby,
  openPage,
}) => {
  const [proxy, page] = [await proxyTo(server), await openPage()];
  const feed = openFeed(await join(server, "writer"));
  await publishAll(feed, ["a", "b"]);
  await showNotes(page, { url: proxy.url });
  await lastRender(page).toMatchObject({ status: "idle", error: undefined, hasRoom: false });
  await page.evaluate((name) => show({ name }), lobby);
  await lastRender(page).toMatchObject({ status: "up", loading: false, entries: ["a", "b"] });
  const early = await page.evaluate(() => renders.splice(0));
  expect([...new Set(early.map(({ status }) => status))]).toEqual(["idle", "connecting", "up"]);
  for (const { loading, entries } of early) expect(entries).toEqual(loading ? [] : ["a", "b"]);

  proxy.loseAnswers();
  await page.evaluate(() => void publish("c"));
  await lastRender(page).toMatchObject({ entries: ["a", "b"], pending: ["c"] });
  proxy.cut();
  await lastRender(page).toMatchObject({ entries: ["a", "b", "c"], pending: [] });
  for (const { entries, pending } of await page.evaluate(() => renders))
    expect([...entries, ...pending]).toEqual(["a", "b", "c"]);
});

test("with an outbox the room is there before the network, and what is pending outlives a reload", async ({
  server,
  proxyTo,
  lobby,
  openPage,
}) => {
  const [proxy, page] = [await proxyTo(server), await openPage()];
  const props = { url: proxy.url, name: lobby, options: { user: "ann" }, isKept: true };
  const offline = { status: "connecting", hasRoom: true, loading: true, entries: [] };
  proxy.swallowing = true;
  await showNotes(page, props);
  await lastRender(page).toMatchObject({ ...offline, pending: [] });
  await page.evaluate(() => void publish("a"));
  await lastRender(page).toMatchObject({ ...offline, pending: ["a"] });
  await expect.poll(() => page.evaluate(() => lib.readOutbox())).toHaveLength(1);

  await page.reload();
  await showNotes(page, props);
  await lastRender(page).toMatchObject({ ...offline, pending: ["a"] });
  await page.evaluate(() => void publish("b"));
  await lastRender(page).toMatchObject({ ...offline, pending: ["a", "b"] });
  await page.evaluate(() => renders.splice(0));
  proxy.swallowing = false;
  proxy.cut();
  await lastRender(page).toMatchObject({ status: "up", entries: ["a", "b"], pending: [] });
  for (const { entries, pending } of await page.evaluate(() => renders))
    expect([...entries, ...pending]).toEqual(["a", "b"]);
});

test("another person's token that does not cover the room closes it, and nothing more is stored", async ({
  serve,
  join,
  lobby,
  openPage,
}) => {
  const [server, page] = await Promise.all([serve({ AUTH_SECRET: SECRET }), openPage()]);
  const ann = { token: await createToken(SECRET, { room: lobby, sub: "ann" }) };
  const bo = { token: await createToken(SECRET, { room: "elsewhere", sub: "bo" }) };
  await showNotes(page, { url: server.url, name: lobby, options: ann });
  await lastRender(page).toMatchObject({ status: "up" });
  await page.evaluate(() => publish("by ann"));
  // It publishes in an effect of the very render that has the new token.
  await page.evaluate((options) => show({ options, says: "by bo" }), bo);
  await lastRender(page).toMatchObject({ status: "closed", error: "forbidden", pending: [] });
  expect(await page.evaluate(() => said)).toBe("forbidden");
  const feed = openFeed(await join(server, "ann", ann));
  expect(dataOf(await feed.history())).toEqual(["by ann"]);
});

test("1,500 entries that were published one by one while the tab slept take a few renders", async ({
  server,
  join,
  lobby,
  openPage,
}) => {
  const page = await openPage();
  const session = await page.context().newCDPSession(page);
  await showNotes(page, { url: server.url, name: lobby });
  await lastRender(page).toMatchObject({ status: "up", loading: false });
  await page.evaluate(() => renders.splice(0));
  // The page runs nothing, while its socket goes on receiving.
  await session.send("Debugger.enable");
  const paused = new Promise((resolve) => session.once("Debugger.paused", resolve));
  await Promise.all([
    paused,
    session.send("Runtime.evaluate", { expression: "setTimeout('debugger')" }),
  ]);
  const writers = await Promise.all(range(10).map((n) => join(server, `writer ${n}`)));
  await Promise.all(
    writers.map(async (writer) => {
      const feed = openFeed(writer);
      for (const n of range(150)) await feed.publish(n);
    }),
  );
  await session.send("Debugger.disable");
  await page.waitForFunction(() => renders.at(-1)?.entries.length === 1500);
  expect(await page.evaluate(() => renders.length)).toBeLessThan(30);
});

test("on a server the hooks render, and connect to nothing", () => {
  const WebSocket = vi.fn();
  const fetch = vi.fn();
  function Page() {
    const { room, status } = useRoom("/relative", "r", { WebSocket, fetch, meta: {} });
    useMessages(room, () => {});
    return `${status} ${usePeers(room).length} ${useFeed(room).entries.length}`;
  }
  expect(renderToString(createElement(Page))).toBe("connecting 0 0");
  expect([WebSocket.mock.calls, fetch.mock.calls]).toEqual([[], []]);
});

test("in a page, a url may be a path", async ({ server, openPage }) => {
  const page = await openPage({ url: `${server.url}/client/signalbox.js` });
  const outcomes = await page.evaluate(async () => {
    const { joinRoom } = await new Function("return import('/client/signalbox.js')")();
    const tryUrl = (url) =>
      joinRoom(url, "r").then(
        (room) => room.isConnected,
        ({ code }) => code,
      );
    return Promise.all(["/", "..", "/t/unused/", "example.com", "", undefined].map(tryUrl));
  });
  expect(outcomes).toEqual([true, true, true, ...Array(3).fill("bad_request")]);
});
