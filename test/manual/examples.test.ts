// Every example in the manual is run. What it logs must be what its comments say.
import { globSync } from "node:fs";
import { buildSync } from "esbuild";
import { expect } from "vitest";
import { joinRoom, openFeed } from "../../client/index.ts";
import { dataOf } from "../feeds/support.ts";
import { browserTest } from "../support/browser.ts";
import { examplesIn } from "../support/docs.ts";
import { range, SECRET } from "../support/fixtures.ts";
import { runProgram, startProgram } from "../support/programs.ts";

const test = browserTest();

const alias = {
  signalbox: "./client/index.ts",
  "signalbox/webrtc": "./client/webrtc/index.ts",
  "signalbox/e2ee": "./client/e2ee/index.ts",
  "signalbox/react": "./client/react/index.ts",
  "signalbox/token": "./client/token.ts",
  "signalbox/push": "./client/push.ts",
};

const bundle = (contents) =>
  buildSync({
    stdin: { contents, loader: "jsx", resolveDir: "." },
    alias,
    external: ["node:*"],
    bundle: true,
    minify: true,
    define: { "process.env.NODE_ENV": '"development"' },
    format: "esm",
    jsx: "automatic",
    write: false,
  }).outputFiles[0].text;

const promisedBy = (code) =>
  [...code.matchAll(/console\.log\(.*?; \/\/ (.*)/g)].flatMap(([, lines]) => lines.split(" // "));

const examples = globSync(["*.md", "docs/*.md"]).flatMap((page) =>
  examplesIn(page, "js", { port: 0 }).map((_, index) => [page, index]),
);

test.for(examples)("%s, example %i, prints what it says", async ([page, index], { serve, own }) => {
  const needsTokens = examplesIn(page, "js", { port: 0 })[index].includes("AUTH_SECRET");
  const env = needsTokens ? { AUTH_SECRET: SECRET } : {};
  const code = examplesIn(page, "js", await serve(env))[index];
  const program = own(
    startProgram(process.execPath, ["--input-type=module"], { env, input: bundle(code) }),
  );
  expect(promisedBy(code)).not.toEqual([]);
  expect(code.trim().split("\n").length).toBeLessThan(30);
  await expect
    .poll(() => program.output.trim().split("\n").sort())
    .toEqual(promisedBy(code).sort());
});

test.for([
  ["Notifications", '{ user: "alice", token }', '{ user: "bob", token }'],
  ["Notifications", /(sub|user): "alice"(?=, (readOnly|token }))/g, '$1: "bob"'],
  ["Tokens", '{ user: "alice", token }', '{ user: "bob", token }'],
  ["Tokens", '"team-7/standup"', '"team-8/standup"'],
  ["An encrypted pair", 'host.send("for your eyes");', "await redeemCode(url, invitation.code);"],
])("the recipe %s refuses a second user (%s)", async ([title, right, wrong], { serve, own }) => {
  const mark = { Notifications: "shipped", Tokens: "cookie" }[title];
  const env = mark ? { AUTH_SECRET: SECRET } : {};
  const recipes = examplesIn("docs/recipes.md", "js", await serve(env));
  const recipe = recipes.find((code) => code.includes(mark ?? "redeemCode"));
  const input = bundle(recipe.replace(right, wrong));
  const program = own(startProgram(process.execPath, ["--input-type=module"], { env, input }));
  await expect.poll(() => program.output).toMatch(mark ? "code: 'forbidden'" : "code: 'bad_code'");
  for (const line of promisedBy(recipe)) expect(program.output.split("\n")).not.toContain(line);
});

test("a plain page on another origin needs one import and no build", async ({
  server,
  openPage,
}) => {
  const [html] = examplesIn("docs/api.md", "html", server);
  const page = await openPage();
  const [line] = await Promise.all([page.waitForEvent("console"), page.setContent(html)]);
  expect([line.text()]).toEqual(promisedBy(html));
  const load = (url) =>
    Promise.all(
      ["webrtc", "e2ee", "trystero"].map((name) =>
        new Function("url", "return import(url)")(`${url}/client/${name}.js`),
      ),
    ).then(([webrtc, e2ee, trystero]) =>
      [webrtc.connectPeer, e2ee.secure, trystero.joinRoom].map((call) => typeof call),
    );
  expect(await page.evaluate(load, server.url)).toEqual(["function", "function", "function"]);
});

/** Opens an HTML example as a page of its own, and holds it to the length that the manual aims at. */
async function openExample(openPage, html, hash = "") {
  expect(html.trim().split("\n").length).toBeLessThan(30);
  const page = await openPage();
  await page.evaluate((hash) => Object.assign(location, { hash }), hash);
  await page.setContent(html);
  return page;
}

test("the group chat has history for a latecomer", async ({ server, openPage }) => {
  const [html] = examplesIn("docs/recipes.md", "html", server);
  const lines = (page) => expect.poll(() => page.locator("li").allInnerTexts());
  const ann = await openExample(openPage, html, "ann");
  await ann.waitForFunction(() => document.forms[0].onsubmit);
  const texts = range(25).map((n) => `<b>${n}`);
  for (const text of texts) {
    await ann.fill("input", text);
    await ann.press("input", "Enter");
  }
  const all = texts.map((text) => `ann: ${text}`);
  await lines(ann).toEqual(all);
  const bo = await openExample(openPage, html, "bo");
  await lines(bo).toEqual(all.slice(5));
  await bo.click("button");
  await bo.fill("input", "hi");
  await bo.press("input", "Enter");
  for (const page of [ann, bo]) await lines(page).toEqual([...all, "bo: hi"]);
});

test("the group call shows each member the others, until they leave", async ({
  serve,
  openPage,
}) => {
  const [, html] = examplesIn("docs/recipes.md", "html", await serve({ STUN_URLS: "" }));
  const playing = (page) =>
    page.$$eval("video", (videos) => videos.map((video) => video.videoWidth > 0 && video.title));
  const pages = [];
  while (pages.length < 3) pages.push(await openExample(openPage, html));
  for (const page of pages) await expect.poll(() => playing(page)).toEqual(["Guest", "Guest"]);
  await pages[2].goto("about:blank");
  await expect.poll(() => playing(pages[0])).toEqual(["Guest"]);
});

test("the file drop gives the other page a link to the file", async ({ serve, openPage }) => {
  const [, , html] = examplesIn("docs/recipes.md", "html", await serve({ STUN_URLS: "" }));
  const [a, b] = await Promise.all(["#a", "#b"].map((hash) => openExample(openPage, html, hash)));
  const file = { name: "<b>notes.txt", mimeType: "text/plain", buffer: Buffer.alloc(3e6, "text") };
  await a.waitForFunction(() => document.querySelector("input").onchange);
  await a.setInputFiles("input", file);
  expect(await b.innerText("a")).toBe(file.name);
  const text = await b.$eval("a", async ({ href }) => (await fetch(href)).text());
  expect(text === file.buffer.toString()).toBe(true);
  await expect.poll(() => a.$eval("progress", ({ value }) => value)).toBe(1);
});

test("the offline notes are saved by the page after a reload", async ({
  server,
  proxyTo,
  openPage,
  own,
}) => {
  const proxy = await proxyTo(server);
  const [example] = examplesIn("docs/offline.md", "html", server);
  // The room alone is cut off, since the scripts come from the same server.
  const html = example.replace(`openRoom("${server.url}"`, `openRoom("${proxy.url}"`);
  async function write(text) {
    await page.waitForFunction(() => document.forms[0].onsubmit);
    await page.fill("input", text);
    await page.press("input", "Enter");
  }
  proxy.swallowing = true;
  const page = await openExample(openPage, html);
  await write("offline");
  expect(await page.innerText("p")).toBe("Waiting");
  await expect.poll(() => page.evaluate(() => lib.readOutbox())).toHaveLength(1);
  await page.reload();
  proxy.swallowing = false;
  proxy.cut();
  await page.setContent(html);
  await write("online");
  await expect.poll(() => page.innerText("p")).toBe("Saved");
  const notes = openFeed(own(await joinRoom(server.url, "notes")));
  expect(dataOf(await notes.history())).toEqual(["offline", "online"]);
});

test("the README's React chat has history for a latecomer", async ({ server, openPage }) => {
  const content = bundle(examplesIn("README.md", "jsx", server)[0]);
  const lines = [];
  for (const user of ["ann", "bo"]) {
    const page = await openExample(openPage, "<main></main>", user);
    await page.addScriptTag({ content, type: "module" });
    await page.fill("input", "hello");
    await page.press("input", "Enter");
    lines.push(`${user}: hello`);
    await expect.poll(() => page.locator("li").allInnerTexts()).toEqual(lines);
    expect(await page.innerText("p")).toBe(`up, with ${lines.length - 1} more here`);
  }
});

test("the commands of the operations page work", async ({ serve }) => {
  const server = await serve({ ADMIN_TOKEN: SECRET });
  await fetch(`${server.url}/v1/rooms/lobby/mail?to=bob`, { method: "POST", body: "hello" });
  const script = `set -e\n${examplesIn("docs/operations.md", "sh", server).join("")}`;
  const output = await runProgram("sh", ["-c", script], {
    env: { ...process.env, ADMIN_TOKEN: SECRET },
  });
  for (const text of ["All is well", "1 waiting", '"messages":1']) expect(output).toContain(text);
  const { messages } = await (await fetch(`${server.url}/v1/rooms/lobby/mail?id=bob`)).json();
  expect(messages).toEqual([]);
});
