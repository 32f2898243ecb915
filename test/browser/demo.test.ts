import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { expect } from "vitest";
import { createToken } from "../../client/token.ts";
import { browserTest } from "../support/browser.ts";
import { range, SECRET } from "../support/fixtures.ts";

const MARKUP = '<img src=x onerror="throw 1">';

const test = browserTest().extend({
  /** Opens the demo. A breach of its Content-Security-Policy fails the test. */
  visit: ({ openPage }, use) =>
    use(async (url, options) => {
      const init = () =>
        addEventListener("securitypolicyviolation", ({ violatedDirective }) => {
          throw new Error(violatedDirective);
        });
      const page = await openPage({ url, init, ...options });
      await page.locator("#app, .notice").locator("visible=true").first().waitFor();
      return page;
    }),
});

const shows = (page, selector) => expect.poll(() => page.locator(selector).allInnerTexts());
const press = (page, name) => page.getByRole("button", { name, exact: true }).press("Enter");

async function enter(page, label, text) {
  await page.getByLabel(label, { exact: true }).fill(text);
  await page.keyboard.press("Enter");
}

async function meet(visit, server, options) {
  const a = await visit(server.url, options);
  const b = await visit(await a.getAttribute("#link", "href"), options);
  for (const page of [a, b]) await shows(page, "#people small").toEqual(["here, direct"]);
  return [a, b];
}

test("the chat waits for a peer who is offline, and is whole for one who has closed the tab", async ({
  visit,
  server,
}) => {
  const [a, b] = await meet(visit, server);
  await enter(a, "Message", "one");
  await shows(b, ".entry span").toEqual(["one"]);

  await press(b, "Go offline");
  await shows(a, "#people small").toEqual(["last seen just now"]);
  await enter(b, "Message", "written offline");
  await enter(a, "Message", "two");
  await shows(a, ".own small").toEqual(["Stored", "Stored"]);
  await shows(b, ".own small").toEqual(["Waiting to be sent"]);
  await shows(b, ".entry:not(.own) span").toEqual(["one"]);
  await press(b, "Go online");
  for (const page of [a, b])
    await shows(page, ".entry span").toEqual(["one", "two", "written offline"]);
  await shows(b, ".own small").toEqual(["Stored"]);
  await shows(a, "#people small").toEqual(["here, direct"]);

  const [context, link] = [b.context(), b.url()];
  await b.close();
  await shows(a, "#people small").toEqual(["last seen just now"]);
  await enter(a, "Message", "three");
  const back = await context.newPage();
  await back.goto(link);
  await shows(back, ".entry span").toEqual(["one", "two", "written offline", "three"]);
  await shows(back, ".own span").toEqual(["written offline"]);
  await shows(a, "#people small").toEqual(["here, direct"]);
  for (const page of [a, back]) expect(await page.locator("#problem").isVisible()).toBe(false);
});

test("a second tab is another person, who gets the latest lines and can scroll back", async ({
  visit,
  server,
}) => {
  const a = await visit(server.url);
  const lines = range(70).map((n) => `line ${n}`);
  await a.evaluate((lines) => {
    const form = document.forms.compose;
    for (form.elements.text.value of lines) form.requestSubmit();
  }, lines);
  await shows(a, ".own small").toEqual(lines.map(() => "Stored"));
  const [b] = await Promise.all([a.context().waitForEvent("page"), a.press("#link", "Enter")]);
  await shows(a, "#people span").toHaveLength(1);
  await shows(b, ".entry:not(.own) span").toEqual(lines.slice(40));
  expect(
    await b.getByText("line 69").evaluate((line) => line.parentNode.parentNode.scrollTop),
  ).toBeGreaterThan(0);
  await b.locator("#log").evaluate((log) => log.scrollTo(0, 0));
  await shows(b, ".entry span").toEqual(lines.slice(10));
  await press(b, "Earlier messages");
  await shows(b, ".entry span").toEqual(lines);
  expect(await b.locator("#earlier").isVisible()).toBe(false);
});

test("on a phone, names, messages and files arrive as they are, and never as markup", async ({
  visit,
  server,
}) => {
  const [a, b] = await meet(visit, server, { viewport: { width: 375, height: 667 } });
  const box = await a.getByLabel("Message", { exact: true }).boundingBox();
  expect(box.y + box.height).toBeLessThan(667);
  await enter(a, "You are", MARKUP);
  await shows(b, "#people span").toEqual([MARKUP]);
  await enter(a, "Message", MARKUP + "w".repeat(200));
  await shows(b, ".entry > *").toEqual([MARKUP, MARKUP + "w".repeat(200)]);

  for (const buffer of [randomBytes(3_000_000), Buffer.alloc(0)]) {
    await a.setInputFiles("#file", { name: MARKUP, mimeType: "text/html", buffer });
    await shows(b, `.entry:has(progress[max="${buffer.length || 1}"]) > :not(progress)`).toEqual([
      MARKUP,
      MARKUP,
      "Received",
    ]);
    const [download] = await Promise.all([
      b.waitForEvent("download"),
      b.press(".entry:last-child a", "Enter"),
    ]);
    expect(buffer.equals(readFileSync(await download.path()))).toBe(true);
    await expect
      .poll(() =>
        a
          .locator("progress")
          .last()
          .evaluate((bar) => bar.position),
      )
      .toBe(1);
  }
  for (const page of [a, b]) {
    expect(await page.locator("main img").count()).toBe(0);
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(375);
  }
});

test("a pairing code leads into the room once both have seen the same digits", async ({
  visit,
  server,
}) => {
  const [a, b] = [await visit(server.url), await visit(server.url)];
  await enter(b, "Pairing code", "ACDE-FGHJ");
  await shows(b, "#problem").toEqual([expect.stringContaining("unknown, used or expired")]);
  for (const answer of ["No", "Yes, the same"]) {
    await press(a, "Show a code");
    await enter(b, "Pairing code", (await a.innerText("#invitation b")).toLowerCase());
    for (const page of [a, b]) await page.getByRole("dialog").waitFor();
    expect(await a.innerText("#digits")).toBe(await b.innerText("#digits"));
    await press(b, "Yes, the same");
    await press(a, answer);
    if (answer !== "No") break;
    for (const page of [a, b])
      await shows(page, "#problem").toEqual([expect.stringContaining("not confirmed")]);
    expect(b.url()).not.toBe(a.url());
  }
  await shows(a, "#people small").toEqual(["here, direct"]);
  expect(b.url()).toBe(a.url());
});

test("a pairing whose other side leaves ends with a message", async ({ visit, server }) => {
  const [a, b] = [await visit(server.url), await visit(server.url)];
  await press(a, "Show a code");
  await enter(b, "Pairing code", await a.innerText("#invitation b"));
  await b.getByRole("dialog").waitFor();
  await a.close();
  await shows(b, "#problem").toEqual([expect.stringContaining("has left")]);
  expect(await b.getByRole("dialog").isVisible()).toBe(false);
});

test("a link with one letter changed opens no room", async ({ visit, server }) => {
  const link = (await visit(server.url)).url();
  const page = await visit(link.replace(/(?<=sbk1_)./, (first) => (first === "a" ? "b" : "a")));
  await shows(page, "#problem").toEqual([expect.stringContaining("mistyped")]);
  expect(await page.locator("#app").isVisible()).toBe(false);
});

test("whoever takes another's name is told apart by key", async ({ visit, server }) => {
  const [a, b] = await meet(visit, server);
  const c = await visit(a.url());
  await enter(b, "You are", "Alice");
  await shows(a, "#people span").toContain("Alice");
  await enter(c, "You are", "ali\u200bce");
  await shows(a, "#people span").toEqual(Array(2).fill(expect.stringContaining("name shared")));
  await enter(c, "Message", "It is me");
  await shows(a, ".entry small").toEqual([expect.stringContaining("name shared")]);
});

test("the camera button shows a picture at the other end, and takes it away", async ({
  visit,
  server,
}) => {
  const [a, b] = await meet(visit, server);
  await press(a, "Camera");
  await shows(b, "figcaption").toEqual([await a.inputValue("#name")]);
  await expect
    .poll(() => b.locator("video").evaluate((video) => video.videoWidth))
    .toBeGreaterThan(0);
  await press(a, "Camera");
  await shows(b, "figcaption").toEqual([]);
});

test("it has light and dark colours, a strict policy, and nothing from other hosts", async ({
  visit,
  server,
}) => {
  const page = await visit(server.url);
  const colours = [];
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    colours.push(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
  }
  expect(colours).toEqual(["rgb(243, 245, 248)", "rgb(17, 21, 27)"]);
  const loaded = await page.evaluate(() =>
    performance.getEntriesByType("resource").map(({ name }) => new URL(name).origin),
  );
  expect(new Set(loaded)).toEqual(new Set([server.url]));
  const policy = (await fetch(server.url)).headers.get("Content-Security-Policy");
  expect(policy).toMatch(/^default-src 'none'/);
  expect(policy).not.toMatch(/unsafe|\*/);
  await shows(await visit(page.url().slice(0, -3)), "#problem").toEqual([
    expect.stringContaining("not whole"),
  ]);
});

test("with tokens on it explains itself, and DEMO=off removes it", async ({ visit, serve }) => {
  const server = await serve({ AUTH_SECRET: SECRET });
  await shows(await visit(server.url), "#tokens:visible h2").toEqual([
    "This deployment needs a token",
  ]);
  const page = await visit(`${server.url}/t/${await createToken(SECRET, { room: "*" })}`);
  await shows(page, "#status").toEqual(["Online"]);

  await server.restart({ AUTH_SECRET: `another ${SECRET}` });
  await shows(page, "#status").toEqual(["Not connected"]);

  await server.restart({ DEMO: " Off" });
  const statuses = ["/", "/demo/main.js", "/client/signalbox.js"].map(
    async (path) => (await fetch(server.url + path)).status,
  );
  expect(await Promise.all(statuses)).toEqual([404, 404, 200]);
});
