import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { parseEnv } from "node:util";
import { expect } from "vitest";
import { createToken } from "../../client/token.ts";
import { startReceiver } from "../governance/support.ts";
import { SECRET, test } from "../support/fixtures.ts";
import { startProgram } from "../support/programs.ts";

const start = (args, env = {}) => startProgram(process.execPath, ["cli/main.ts", ...args], { env });
const signalbox = (...args) => start(args).done;

/** Each check's verdict, by its name. Each must come with a time. */
const verdictsIn = ({ output }) =>
  Object.fromEntries(
    [...output.matchAll(/^(ok|FAIL|skip) +(.+?) +\d+ ms/gm)].map(([, verdict, name]) => [
      name,
      verdict,
    ]),
  );

const WELL = {
  health: "ok",
  settings: "ok",
  login: "ok",
  webhook: "ok",
  push: "ok",
  CORS: "ok",
  socket: "ok",
  "HTTP fallback": "ok",
  mail: "ok",
  slot: "ok",
  ICE: "ok",
  PeerJS: "ok",
  "y-webrtc": "ok",
  tracker: "ok",
};

test("the doctor passes a sound deployment, however its URL is written", async ({ server }) => {
  for (const url of [` ${server.ws}/ `, `127.0.0.1:${server.port}`]) {
    const result = await signalbox("doctor", url);
    expect([result.code, verdictsIn(result)]).toEqual([0, WELL]);
  }
});

test("keys prints settings that work, and the doctor finds a provider that is down and keys that are no pair", async ({
  serve,
  own,
}) => {
  const provider = Object.assign(own(await startReceiver()), { answer: () => 503 });
  const print = async (...args) => parseEnv((await signalbox("keys", ...args)).output);
  const [first, second] = [
    await print("--webhook", `${provider.url}/hook?a=1&b`),
    await print("--subject", "mailto:a@b.example"),
  ];
  expect([first.WEBHOOK_URL, second.WEBHOOK_SECRET, second.VAPID_SUBJECT]).toEqual([
    `${provider.url}/hook?a=1&b`,
    undefined,
    "mailto:a@b.example",
  ]);
  expect(Object.keys(first).filter((name) => first[name] === second[name])).toEqual([]);
  expect((await signalbox("keys", "--subject", "a@b.example")).code).toBe(2);

  const server = await serve({ ...first, WEBHOOK_EVENTS: "entry.published" });
  const doctor = async () => start(["doctor", server.url], { AUTH_SECRET: first.AUTH_SECRET }).done;
  expect(verdictsIn(await doctor())).toEqual(WELL);
  const login = { AUTH_JWKS_URL: provider.url, AUTH_JWKS_ISSUER: "i", AUTH_JWKS_AUDIENCE: "a" };
  await server.restart({ ...first, ...login, VAPID_PRIVATE_KEY: second.VAPID_PRIVATE_KEY });
  const result = await doctor();
  expect(verdictsIn(result)).toEqual({ ...WELL, login: "FAIL", push: "FAIL" });
  expect(result.output).toMatch(/AUTH_JWKS_URL answers 503.*VAPID_PRIVATE_KEY/s);
});

test("the doctor asks for a token, takes one, and never prints it", async ({ serve }) => {
  const { url } = await serve({ AUTH_SECRET: SECRET });
  const without = await signalbox("doctor", url);
  expect([without.code, verdictsIn(without).mail]).toEqual([1, "FAIL"]);
  expect(without.output).toContain("Remedy: Pass --token");

  const [all, narrow] = await Promise.all(
    ["*", "team/*"].map((room) => createToken(SECRET, { room })),
  );
  for (const [args, env, slot] of [
    [[url, "--token", all], {}, "ok"],
    [[`${url}/t/${all}/`], {}, "ok"],
    [[url], { AUTH_SECRET: SECRET }, "ok"],
    [[url], { SIGNALBOX_TOKEN: `${narrow}\n` }, "skip"],
  ]) {
    const result = await start(["doctor", ...args], env).done;
    expect([result.code, verdictsIn(result)]).toEqual([0, { ...WELL, slot }]);
    expect(result.output).not.toContain(all.slice(0, 20));
  }
});

test("the doctor finds blocked sockets, a missing origin and bad settings", async ({
  serve,
  proxyTo,
}) => {
  const server = await serve({
    ALLOWED_ORIGINS: "https://app.example",
    TURN_URLS: "turn:t.example",
  });
  const proxy = await proxyTo(server);
  proxy.upgrades = "refuse";
  const result = await signalbox("doctor", proxy.url, "--origin", "https://other.example");
  expect([result.code, verdictsIn(result)]).toEqual([
    1,
    {
      ...WELL,
      CORS: "FAIL",
      socket: "FAIL",
      ICE: "FAIL",
      PeerJS: "FAIL",
      "y-webrtc": "FAIL",
      tracker: "FAIL",
    },
  ]);
  expect(result.output.match(/Remedy:/g)).toHaveLength(6);
  expect(result.output).toContain("TURN_SECRET");
  for (const args of [[], ["--origin", "https://App.example/"]]) {
    expect(verdictsIn(await signalbox("doctor", server.url, ...args)).CORS).toBe("ok");
  }
  await server.restart({ MAX_MEMBERS: "many" });
  expect(await signalbox("doctor", server.url)).toEqual({
    code: 1,
    output: expect.stringContaining("MAX_MEMBERS"),
  });
  await server.stop();
  expect(await signalbox("doctor", server.url)).toEqual({
    code: 1,
    output: expect.stringContaining("ECONNREFUSED"),
  });
});

test("a near miss of a setting is in the log and the doctor's report, and its value in neither", async ({
  serve,
}) => {
  const server = await serve({
    [`AUTH_SECRET=${SECRET}`]: "",
    ALLOWED_ORIGIN: "https://a.example",
    OAUTH_SECRET: "x",
  });
  const result = await signalbox("doctor", server.url);
  expect([result.code, verdictsIn(result)]).toEqual([1, { ...WELL, settings: "FAIL" }]);
  expect(result.output).toContain("open to anyone");
  for (const text of [result.output, server.logs.join()]) {
    for (const part of ["--var AUTH_SECRET:VALUE", "ALLOWED_ORIGINS is not set"])
      expect(text).toContain(part);
    expect(text).not.toMatch(new RegExp(`${SECRET}|OAUTH`));
  }
});

test("each command has its own help, and there is a version", async () => {
  const { version } = JSON.parse(readFileSync("package.json", "utf8"));
  expect(await signalbox("--version")).toEqual({ code: 0, output: `${version}\n` });
  for (const name of ["serve", "doctor", "stats"]) {
    const { code, output } = await signalbox(name, "--help");
    expect([code, output.match(/^signalbox \w+/gm)]).toEqual([0, [`signalbox ${name}`]]);
  }
});

test("the doctor follows no redirect", async ({ own }) => {
  const paths = [];
  const site = createServer((request, response) => {
    paths.push(request.url);
    response.writeHead(302, { Location: "/elsewhere" }).end();
  });
  await once(own(site).listen(0, "127.0.0.1"), "listening");
  const result = await signalbox("doctor", `127.0.0.1:${site.address().port}`);
  expect([result, paths]).toEqual([
    { code: 1, output: expect.stringContaining("a redirect") },
    ["/healthz"],
  ]);
});

test("stats shows a room, keeps watching, and says what it lacks", async ({
  server,
  serve,
  join,
  lobby,
  own,
}) => {
  const admin = await serve({ ADMIN_TOKEN: SECRET });
  const room = await join(admin, "a");
  const watch = own(start(["stats", admin.url, lobby, "--watch"], { ADMIN_TOKEN: SECRET }));
  await expect.poll(() => watch.output).toMatch(/1 online.*1 websocket.*0 waiting/);
  await room.send("b", "payload");
  await expect.poll(() => watch.output).toMatch(/1 waiting, 39 bytes, the oldest from 2/);
  expect(watch.output).not.toContain("payload");

  const stats = (url, token) => signalbox("stats", url, lobby, "--json", "--token", token);
  expect(JSON.parse((await stats(admin.url, SECRET)).output).mail.messages).toBe(1);
  expect(await stats(admin.url, "wrong")).toEqual({
    code: 1,
    output: expect.stringMatching(/^unauthorized/),
  });
  expect(await stats(server.url, SECRET)).toEqual({
    code: 1,
    output: expect.stringContaining("set ADMIN_TOKEN"),
  });
});

test.for([
  [[]],
  [["doctor"]],
  [["doctor", "ftp://x"]],
  [["doctor", "--tokn"]],
  [["stats", "localhost", "room"]],
  [["serve", "--port", "http"]],
])("%j gets the usage", async ([args]) => {
  expect(await signalbox(...args)).toEqual({
    code: 2,
    output: expect.stringMatching(new RegExp(`signalbox ${args[0] ?? "doctor"} [<[]`)),
  });
});
