// examples/messenger, as its users see it in Chromium, and as one who changes the page would try it.
import { readFileSync } from "node:fs";
import { parseEnv } from "node:util";
import { expect } from "vitest";
import { keys } from "../../cli/keys.ts";
import { joinRoom, openFeed, publish } from "../../client/index.ts";
import { browserTest } from "../support/browser.ts";
import { failureOf } from "../support/fixtures.ts";
import { newDevice, startReceiver } from "./support.ts";

const FOLDER = "examples/messenger";
const USERS = "ann:apple, bo:birch, cy:cedar";
const TYPES = { html: "text/html", js: "text/javascript", css: "text/css" };

const test = browserTest().extend({
  receiver: async ({ own }, use) =>
    use(Object.assign(own(await startReceiver()), { answer: () => 201 })),
  /** The Worker, with its assets in front as the platform has them. */
  app: async ({ serve, receiver }, use) => {
    const names = ["index.html", "main.js", "conversation.js", "service-worker.js", "style.css"];
    const assets = names.map((name) => [
      `/${name.replace("index.html", "")}`,
      [readFileSync(`${FOLDER}/public/${name}`, "utf8"), TYPES[name.split(".")[1]]],
    ]);
    const entry = `export * from "./${FOLDER}/worker.ts";
      import app from "./${FOLDER}/worker.ts";
      const assets = new Map(${JSON.stringify(assets)});
      export default { fetch(request, ...rest) {
        const [text, type] = assets.get(new URL(request.url).pathname) ?? [];
        return text ? new Response(text, { headers: { "Content-Type": type } }) : app.fetch(request, ...rest);
      } };`;
    const variables = {
      ...parseEnv(keys({})),
      USERS,
      PUSH_ORIGINS: receiver.url,
      MAX_FEED_BYTES: 20_000,
    };
    await use(await serve(variables, { entry, worker: { kvNamespaces: ["BANS"] } }));
  },
  signIn: ({ app, openPage }, use) =>
    use(async (name, { url = app.url, ...options } = {}) => {
      const page = await openPage({ url, ...options });
      await page.getByLabel("Name").fill(name);
      await page.getByLabel("Password").fill(new RegExp(`${name}:(\\w+)`).exec(USERS)[1]);
      await page.getByText("Sign in").click();
      await page.getByText(`${name}: connected`).waitFor();
      return Object.assign(page, {
        open: (title) => page.getByRole("link", { name: title }).click(),
        async say(text) {
          await page.getByLabel("Message", { exact: true }).fill(text);
          await page.keyboard.press("Enter");
        },
        lines: () =>
          page.locator("li").evaluateAll((items) =>
            items.map((item) =>
              [...item.childNodes]
                .filter((node) => node.nodeName !== "BUTTON")
                .map((node) => node.textContent)
                .join(""),
            ),
          ),
        notice: () => page.getByRole("alert").textContent(),
        api: (path, method = "GET") =>
          page.evaluate(
            async ([path, method]) => {
              const response = await fetch(path, { method });
              return response.ok && method === "GET" ? response.json() : response.status;
            },
            [path, method],
          ),
      });
    }),
});

test("channels and direct messages share one socket, and a second user has no right to the first's", async ({
  app,
  signIn,
  own,
  proxyTo,
}) => {
  const proxy = await proxyTo(app);
  const [ann, bo, cy] = [
    await signIn("ann", { url: proxy.url }),
    await signIn("bo"),
    await signIn("cy"),
  ];
  for (const [title, text] of [
    ["#general", "<b>hello</b>"],
    ["#board", "for the board"],
    ["@bo", "for bo"],
  ]) {
    await ann.open(title);
    await ann.say(text);
    await bo.open(title.replace("@bo", "@ann"));
    await expect.poll(bo.lines).toEqual([`ann: ${text}`]);
  }
  expect(proxy.openSockets()).toBe(1);
  await expect.poll(cy.lines).toEqual(["ann: <b>hello</b>"]);
  expect(await cy.getByRole("link").allTextContents()).toEqual([
    "#general",
    "#random",
    "@ann",
    "@bo",
  ]);

  const [url, { token }] = [`${app.url}/signal`, await cy.api("/api/session")];
  const room = own(await joinRoom(url, "team", { user: "cy", token }));
  room.onError(() => {});
  for (const label of ["board", "dm:ann:bo"]) {
    const feed = openFeed(room, { label });
    for (const attempt of [
      feed.history(),
      feed.publish({ text: "x" }),
      publish(url, "team", { text: "x" }, { label, token }),
    ])
      expect((await failureOf(attempt)).code).toBe("forbidden");
    expect((await fetch(`${url}/t/${token}/v1/rooms/team/feed?label=${label}`)).status).toBe(403);
  }
  expect((await failureOf(joinRoom(url, "team", { user: "ann", token }))).code).toBe("forbidden");
  expect(
    (await failureOf(publish(url, "team", { text: "anonymous" }, { label: "general", token })))
      .code,
  ).toBe("rejected");
  expect([
    await cy.api("/api/ban/bo", "POST"),
    (await fetch(`${app.url}/api/session`)).status,
  ]).toEqual([403, 401]);
});

test("spam is refused with its reason, and a ban takes effect at once and lasts", async ({
  app,
  signIn,
}) => {
  const [ann, cy] = [await signIn("ann"), await signIn("cy")];
  const { token } = await cy.api("/api/session");
  await cy.say("Free crypto here");
  await expect.poll(cy.notice).toBe("That looks like spam");
  expect(await cy.getByLabel("Message", { exact: true }).inputValue()).toBe("Free crypto here");
  await cy.say("rude");
  await expect.poll(ann.lines).toEqual(["cy: rude"]);
  await ann.getByText("Ban").click();
  await expect.poll(cy.notice).toMatch("revoked");
  expect(await cy.api("/api/session")).toBe(401);
  expect((await failureOf(joinRoom(`${app.url}/signal`, "team", { token }))).code).toBe("revoked");
  await cy.reload();
  await cy.getByText("Sign in").waitFor();
});

test("a message that is written offline outlives a reload, and a gap is shown", async ({
  app,
  signIn,
  proxyTo,
}) => {
  const proxy = await proxyTo(app);
  const [ann, bo] = [await signIn("ann"), await signIn("bo", { url: proxy.url })];
  await ann.say("first");
  await expect.poll(bo.lines).toEqual(["ann: first"]);
  // The page itself still loads, as it would from a cache.
  const isApi = ({ pathname }) => /^\/(api|signal\/v1)\//.test(pathname);
  const setOnline = async (isOnline) => {
    proxy.upgrades = isOnline ? "pass" : "refuse";
    await (isOnline ? bo.unroute(isApi) : bo.route(isApi, (route) => route.abort()));
    proxy.cut();
  };
  await setOnline(false);
  for (let n = 0; n < 12; n++) await ann.say(`${n}`.padEnd(2000, "."));
  await expect.poll(async () => (await ann.lines()).at(-1)).toMatch(/^ann: 11/);
  await setOnline(true);
  await expect.poll(bo.lines).toContain("Some messages are gone.");

  await setOnline(false);
  await bo.getByText("bo: offline").waitFor();
  await bo.say("from the train");
  await expect.poll(bo.lines).toContain("from the train (waiting)");
  await bo.waitForTimeout(300);
  await bo.reload();
  await bo.getByText("bo: offline").waitFor();
  await setOnline(true);
  await expect
    .poll(async () => (await ann.lines()).filter((line) => line.startsWith("bo")))
    .toEqual(["bo: from the train"]);
});

test("a user who has left gets a push, which the service worker shows", async ({
  app,
  signIn,
  receiver,
}) => {
  const device = await newDevice(receiver);
  // The browser's own push service is on the internet, so the subscription is one at ours.
  const init = `PushManager.prototype.subscribe = async () => (${JSON.stringify(device.subscription)})`;
  const [ann, bo] = [await signIn("ann"), await signIn("bo", { init })];
  await bo.getByText("Notify me").click();
  await bo.getByText("Notifications are on").waitFor();
  const [worker] = bo.context().serviceWorkers();
  await bo.goto(`${app.url}/style.css`);
  await ann.open("@bo");
  await expect
    .poll(() => ann.say("are you there?").then(device.pushes), { interval: 500 })
    .toMatchObject([{ room: "team", label: "dm:ann:bo", user: "ann" }]);
  const shown = await worker.evaluate(
    (data) =>
      new Promise((resolve) => {
        self.registration.showNotification = async (title) => resolve(title);
        self.dispatchEvent(Object.assign(new PushEvent("push", { data }), { waitUntil() {} }));
      }),
    JSON.stringify(device.pushes()[0]),
  );
  expect(shown).toBe("ann wrote to you");
});
