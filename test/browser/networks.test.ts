// What a browser's own limits do to a page with many rooms, and to one that is closing.
import { expect } from "vitest";
import { browserTest } from "../support/browser.ts";
import { collect, range } from "../support/fixtures.ts";

const test = browserTest();

test("twelve rooms that join at once over a far link all get sockets, with no detour", async ({
  server,
  proxyTo,
  openPage,
  lobby,
}) => {
  const proxy = await proxyTo(server);
  proxy.latencyMs = 200;
  const transports = await (await openPage()).evaluate(
    ([url, names]) =>
      Promise.all(names.map(async (name) => (await lib.joinRoom(url, name)).transport)),
    [proxy.url, range(12).map((n) => lobby + n)],
  );
  expect([transports, proxy.upgradesSeen]).toEqual([Array(12).fill("websocket"), 12]);
});

test.for([8, 40])(
  "%i rooms on HTTP/1.1 leave the page connections for its sends and its own fetches",
  async (count, { server, openPage, lobby }) => {
    const page = await openPage();
    const polls = new Set();
    page.on("request", (request) => /polls?$/.test(request.url()) && polls.add(request));
    for (const end of ["requestfinished", "requestfailed"])
      page.on(end, (request) => polls.delete(request));
    const outcome = await page.evaluate(
      async ([url, names]) => {
        window.rooms = [];
        for (const name of names)
          rooms.push(await lib.joinRoom(url, name, { id: "a", WebSocket: null }));
        let downs = 0;
        const got = [];
        for (const room of rooms) room.onDown(() => downs++);
        for (const [n, room] of rooms.entries()) {
          // One that leaves must not take the others' shared poll with it.
          if (n === 4) room.close();
          else
            got.push(await new Promise((resolve) => room.onMessage(resolve) && room.send("a", n)));
        }
        return [got, downs, (await fetch(`${url}/healthz`)).status];
      },
      [server.url, range(count).map((n) => lobby + n)],
    );
    expect(outcome).toEqual([range(count).filter((n) => n !== 4), 0, 200]);
    await expect.poll(() => polls.size).toBe(count > 32 ? 4 : 3);

    // A busy room polls by itself, and does not make all the others poll again.
    let shared = 0;
    page.on("request", (request) => request.url().endsWith("/polls") && shared++);
    await page.evaluate(async () => {
      for (let n = 0; n < 50; n++)
        await new Promise((resolve) => rooms[0].onMessage(resolve) && rooms[0].send("a", n));
    });
    expect(shared).toBeLessThan(15);
  },
);

const CLOSINGS = ["pagehide", "visibilitychange"].flatMap((event) =>
  [{}, { WebSocket: null }].flatMap((via) =>
    ["closes", "goes elsewhere"].map((how) => ({ event, via, how })),
  ),
);

test.for(CLOSINGS)(
  "what is sent on $event as the page $how is stored, once ($via)",
  async ({ event, via, how }, { server, openPage, join, lobby }) => {
    const other = await join(server, "other");
    const got = collect(other.onMessage);
    const page = await openPage();
    await page.evaluate(
      async ([url, name, event, via]) => {
        const say = (text) =>
          addEventListener(event, () => room.send("other", text), { once: true });
        say("before the join");
        window.room = await lib.joinRoom(url, name, { id: "page", ...via });
        say("after the join");
        say("x".repeat(15_000));
      },
      [server.url, lobby, event, via],
    );
    await (how === "closes" ? page.close({ runBeforeUnload: true }) : page.goto("about:blank"));
    await expect.poll(() => got.length).toBeGreaterThanOrEqual(3);
    await other.send("other", "end");
    await expect
      .poll(() => got)
      .toEqual(["before the join", "after the join", "x".repeat(15_000), "end"]);
  },
);
