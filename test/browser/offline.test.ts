// `storedOutbox` on real IndexedDB and Web Locks.
import { once } from "node:events";
import { createServer } from "node:http";
import { describe, expect, vi } from "vitest";
import { createKey, secureFeed } from "../../client/e2ee/index.ts";
import { openFeed } from "../../client/index.ts";
import { dataOf } from "../feeds/support.ts";
import { browserTest } from "../support/browser.ts";
import { launchFirefox } from "../support/firefox.ts";
import { collect, forFile, range } from "../support/fixtures.ts";
import { startProxy } from "../support/proxy.ts";
import { startServer } from "../support/server.ts";

const QUOTA_KIB = 10 * 1024;
const MAILBOX_BYTES = 1_500_000;

const FIREFOX = {
  // Each context may store a fifth of this.
  "dom.quotaManager.temporaryStorage.fixedLimit": 5 * QUOTA_KIB,
  // Its tabs are in the background, where timers would wait a second.
  "dom.min_background_timeout_value": 4,
  "dom.timeout.enable_budget_timer_throttling": false,
};

/** As `expect.poll`, which cannot tell concurrent tests apart when a fixture calls it. */
const eventually = (read) => ({
  toEqual: (expected) =>
    vi.waitFor(async () => expect(await read()).toEqual(expected), { timeout: 30_000 }),
});

const base = browserTest().extend({
  server: forFile(() => startServer({ MAX_MAILBOX_BYTES: MAILBOX_BYTES })),
  /** The way from the pages to the server. */
  proxy: async ({ server, proxyTo }, use) => use(await proxyTo(server)),
  /** A member who stays connected, and is sent the mail. */
  reader: async ({ server, join }, use) => {
    const room = await join(server, "reader");
    const mail = collect(room.onMessage);
    await use({ room, mail });
  },
  /** Opens the room in a page, and in the same tick writes each of `texts` as mail and as an entry. */
  enter: ({ proxy, lobby }, use) =>
    use((page, texts = [], user = "ann") =>
      page.evaluate(
        ([url, name, user, texts]) => {
          window.errors = [];
          window.onerror = (message) => errors.push(message);
          window.onunhandledrejection = ({ reason }) => errors.push(`Unhandled: ${reason}`);
          window.outbox = lib.storedOutbox();
          window.room = lib.openRoom(url, name, { user, outbox });
          window.feed = lib.openFeed(room);
          window.write = (text) => Promise.all([room.send("reader", text), feed.publish(text)]);
          room.onError(({ code }) => errors.push(code));
          for (const text of texts) write(text).catch(() => {});
        },
        [proxy.url, lobby, user, texts],
      ),
    ),
  /** Has a page write "end", and checks that the server has `texts` before that, and nothing else. */
  expectStored: ({ reader }, use) =>
    use(async (page, texts, errors = []) => {
      await page.evaluate(() => write("end").then(room.flush));
      await eventually(() => reader.mail.includes("end")).toEqual(true);
      const entries = dataOf(await openFeed(reader.room).history());
      const all = [...texts, "end"];
      expect({ mail: reader.mail, entries }).toEqual({ mail: all, entries: all });
      await eventually(() => page.evaluate(() => errors)).toEqual(errors);
    }),
});

/** `openTab` gives tabs that share their storage with each other, and with no other test. */
const BROWSERS = {
  Chromium: base.extend({
    // A context takes seconds to start, so the tests share one, and each has an origin of its own.
    context: [
      async ({ chromium }, use) => use(await chromium.browser.newContext()),
      { scope: "file" },
    ],
    openTab: async ({ context, chromium, own }, use) => {
      const site = own(await startProxy(Number(new URL(chromium.site.url).port)));
      await use(async (url = site.url) => {
        const page = own(await context.newPage());
        const session = await context.newCDPSession(page);
        const quota = { origin: site.url, quotaSize: QUOTA_KIB * 1024 };
        await page.goto(url);
        await session.send("Storage.overrideQuotaForOrigin", quota);
        function crash() {
          // It is never answered.
          session.send("Page.crash").catch(() => {});
          return page.waitForEvent("crash");
        }
        return Object.assign(page, { crash });
      });
    },
  }),
  Firefox: base.extend({
    firefox: forFile(() => launchFirefox(FIREFOX)),
    openTab: async ({ firefox, chromium: { site }, own }, use) => {
      const context = own(await firefox.newContext());
      await use((url = site.url) => context.open(url));
    },
  }),
};

function setReachable(proxy, isReachable) {
  proxy.swallowing = !isReachable;
  proxy.cut();
}

const keptIn = (page) => page.evaluate(() => lib.readOutbox());

/** Until the store has this text as mail and as an entry. */
const untilKept = (page, text) =>
  eventually(async () => (await keptIn(page)).filter((each) => each.includes(text)).length).toEqual(
    2,
  );

/** Runs in a page. Uses up the origin's quota, with bytes that cannot be compressed. */
async function fillStorage() {
  window.noise = (size) => {
    const bytes = new Uint8Array(size);
    for (let at = 0; at < size; at += 65536) crypto.getRandomValues(bytes.subarray(at, at + 65536));
    return bytes;
  };
  const request = indexedDB.open("filler");
  request.onupgradeneeded = () => request.result.createObjectStore("all", { autoIncrement: true });
  await new Promise((resolve) => (request.onsuccess = resolve));
  for (;;) {
    const transaction = request.result.transaction("all", "readwrite");
    // A Blob is a file of its own, so no journal gives space back later.
    transaction.objectStore("all").add(new Blob([noise(1 << 19)]));
    await new Promise((resolve) => (transaction.oncomplete = transaction.onabort = resolve));
    if (transaction.error) return transaction.error.name;
  }
}

/** A browser refuses a sandboxed page its storage and its locks, as it does a site whose data is blocked. */
async function startSandboxedSite(site) {
  const server = createServer((_, response) => {
    response.setHeader("Content-Security-Policy", "sandbox allow-scripts");
    response.setHeader("Content-Type", "text/html; charset=utf-8");
    response.end(`<!doctype html><script src="${site.url}/lib.js"></script>`);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    close: () => server.close().closeAllConnections(),
  };
}

describe.for(Object.entries(BROWSERS))("in %s", ([, { concurrent: test }]) => {
  test("what is written offline outlives two reloads, and goes before the new page's own", async ({
    openTab,
    proxy,
    enter,
    expectStored,
  }) => {
    const page = await openTab();
    setReachable(proxy, false);
    for (const texts of [["note 1", "note 2"], ["note 3"]]) {
      await enter(page, texts);
      await untilKept(page, texts.at(-1));
      await page.reload();
    }
    setReachable(proxy, true);
    await enter(page, ["note 4"]);
    await expectStored(page, ["note 1", "note 2", "note 3", "note 4"]);
    await eventually(() => keptIn(page)).toEqual([]);
  });

  test("what a crashed tab wrote is sent first by the next, even if its lock is slow to come", async ({
    openTab,
    proxy,
    enter,
    expectStored,
  }) => {
    const crashed = await openTab();
    setReachable(proxy, false);
    await enter(crashed, ["note 1", "note 2"]);
    await untilKept(crashed, "note 2");
    await crashed.crash();
    const next = await openTab();
    setReachable(proxy, true);
    await next.evaluate(() => {
      const request = navigator.locks.request.bind(navigator.locks);
      let count = 0;
      // The first is the page's own.
      navigator.locks.request = (...args) =>
        new Promise((resolve) => setTimeout(resolve, count++ && 500)).then(() => request(...args));
    });
    await enter(next, ["note 3"]);
    await expectStored(next, ["note 1", "note 2", "note 3"]);
  });

  test("of two open tabs, one sends what a third has left", async ({
    openTab,
    enter,
    expectStored,
  }) => {
    const [third, ...others] = await Promise.all(range(3).map(() => openTab()));
    for (const page of others) {
      await enter(page);
      await eventually(() => page.evaluate(() => room.isConnected)).toEqual(true);
      await page.evaluate(() => {
        const { fetch } = window;
        window.hasResent = false;
        window.fetch = (url, init) => {
          window.hasResent ||= `${url}`.includes("/resend");
          return fetch(url, init);
        };
      });
    }
    // The third alone has no network.
    await third.evaluate(() => {
      window.WebSocket = undefined;
      window.fetch = () => Promise.reject(new TypeError("Offline"));
    });
    await enter(third, ["note 1", "note 2"]);
    await untilKept(third, "note 2");
    await others[0].evaluate(() => write("while it is open").then(() => {}));
    await third.close();
    await eventually(() => keptIn(others[0])).toEqual([]);
    await expectStored(others[1], ["while it is open", "note 1", "note 2"]);
    const haveResent = await Promise.all(others.map((page) => page.evaluate(() => hasResent)));
    expect(haveResent.sort()).toEqual([false, true]);
  });

  test("what was stored but never confirmed is not stored again", async ({
    openTab,
    proxy,
    enter,
    reader,
    expectStored,
  }) => {
    const page = await openTab();
    await enter(page, ["note 1"]);
    await page.evaluate(() => room.flush());
    await eventually(() => page.evaluate(() => room.transport)).toEqual("websocket");
    proxy.loseAnswers();
    await page.evaluate(() => void write("note 2"));
    await eventually(() => reader.mail).toEqual(["note 1", "note 2"]);
    await eventually(async () => dataOf(await openFeed(reader.room).history())).toEqual([
      "note 1",
      "note 2",
    ]);
    await untilKept(page, "note 2");
    await page.reload();
    proxy.cut();
    await untilKept(page, "note 2");
    await enter(page);
    await expectStored(page, ["note 1", "note 2"]);
    await eventually(() => keptIn(page)).toEqual([]);
  });

  test("a full store is reported, and sending goes on", async ({
    openTab,
    proxy,
    enter,
    reader,
  }) => {
    const page = await openTab();
    setReachable(proxy, false);
    await enter(page, ["note 1"]);
    await untilKept(page, "note 1");
    expect(await page.evaluate(fillStorage)).toBe("QuotaExceededError");
    await page.evaluate(() => void room.send("reader", noise(1_000_000)));
    await eventually(() => page.evaluate(() => errors)).toEqual(["storage_failed"]);
    setReachable(proxy, true);
    await page.evaluate(() => write("end").then(room.flush));
    await eventually(() => reader.mail.map(({ length }) => length)).toEqual([6, 1_000_000, 3]);
    await eventually(() => keptIn(page)).toEqual([]);
  });

  test("a refused store is reported, and sending goes on, past a full mailbox too", async ({
    openTab,
    own,
    chromium,
    enter,
    server,
    join,
    expectStored,
  }) => {
    const page = await openTab(own(await startSandboxedSite(chromium.site)).url);
    await enter(page, ["note 1"]);
    await expectStored(page, ["note 1"], ["storage_failed"]);

    const sizes = [0.5 * MAILBOX_BYTES, 0.6 * MAILBOX_BYTES];
    await page.evaluate(async ([first, second]) => {
      await room.send("latecomer", new Uint8Array(first));
      room.send("latecomer", new Uint8Array(second));
    }, sizes);
    await eventually(() => page.evaluate(() => errors)).toEqual(["storage_failed", "mailbox_full"]);
    const mail = [];
    (await join(server, "latecomer")).onMessage(({ length }) => void mail.push(length));
    await eventually(() => mail).toEqual(sizes);
  });

  test("a secure feed leaves only ciphertext, which the next page sends without the key", async ({
    openTab,
    proxy,
    enter,
    reader,
  }) => {
    const [page, key] = [await openTab(), createKey()];
    setReachable(proxy, false);
    await enter(page);
    await page.evaluate(async (key) => {
      room.send("reader", "in the clear");
      (await lib.secureFeed(feed, { key })).publish("for your eyes");
    }, key);
    await eventually(async () => (await keptIn(page)).length).toEqual(2);
    const kept = (await keptIn(page)).join();
    expect(kept).toContain("in the clear");
    for (const secret of ["for your eyes", key]) expect(kept).not.toContain(secret);
    await page.reload();
    setReachable(proxy, true);
    await enter(page);
    await page.evaluate(() => room.flush());
    const feed = await secureFeed(openFeed(reader.room), { key });
    expect(dataOf(await feed.history())).toEqual(["for your eyes"]);
  });

  test("another user neither sends nor counts what the first left, and `clear` deletes it", async ({
    openTab,
    proxy,
    enter,
    expectStored,
  }) => {
    const page = await openTab();
    setReachable(proxy, false);
    await enter(page, ["by ann"]);
    await untilKept(page, "by ann");
    await page.reload();
    await enter(page, [], "bo");
    // With no network, this ends only if nothing is waiting.
    expect(await page.evaluate(() => room.flush().then(() => room.bufferedAmount))).toBe(0);
    setReachable(proxy, true);
    await page.evaluate(() => write("by bo").then(() => {}));
    await eventually(() => keptIn(page)).toEqual(Array(2).fill(expect.stringContaining("by ann")));

    await page.evaluate(() => outbox.clear());
    expect(await keptIn(page)).toEqual([]);
    await page.reload();
    await enter(page);
    await expectStored(page, ["by bo"]);
  });
});
