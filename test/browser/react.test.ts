import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { expect, vi } from "vitest";
import { getPresence, openFeed } from "../../client/index.ts";
import { useFeed, useMessages, usePeers, useRoom } from "../../client/react/index.ts";
import { createToken } from "../../client/token.ts";
import { publishAll } from "../feeds/support.ts";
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
