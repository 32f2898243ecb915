// `signalbox serve`: the main promises on bare workerd, and the life of its processes.
import { readdirSync } from "node:fs";
import { join as joinPath } from "node:path";
import { expect } from "vitest";
import {
  createCode,
  HandshakeserverConnector,
  openFeed,
  publish,
  redeemCode,
  sendMail,
} from "../../client/index.ts";
import { createToken } from "../../client/token.ts";
import { follow } from "../feeds/support.ts";
import { startReceiver, WEBHOOK_SECRET } from "../governance/support.ts";
import { examplesIn } from "../support/docs.ts";
import { collect, failureOf, range, SECRET, sleep } from "../support/fixtures.ts";
import { runProgram } from "../support/programs.ts";
import { familyOf, isRunning, startCommand, test } from "./support.ts";

test.for([{}, { WebSocket: null }])(
  "SIGKILL in a burst loses and repeats nothing, and leaves nothing behind (%j)",
  async (via, { run, join }) => {
    let server = await run();
    const [a, b] = [await join(server, "a", via), await join(server, "b", via)];
    const [mail, feed] = [collect(b.onMessage), openFeed(a)];
    const { events } = follow(openFeed(b), { last: Infinity });
    const sent = [];
    for (const round of range(2)) {
      for (const n of range(500, 500 * round)) {
        const text = `${n}`.padEnd(2000);
        sent.push(a.send("b", text), feed.publish(text));
      }
      await sent[1000 * round];
      const family = familyOf(server.pid);
      server.close("SIGKILL");
      server = await run({}, "--port", `${server.port}`);
      expect([family.length, family.filter(isRunning)]).toEqual([3, []]);
    }
    await Promise.all(sent);
    await expect
      .poll(() => [mail.map(Number), events.map(Number)])
      .toEqual([range(1000), range(1000)]);
    await expect.poll(() => [...a.peers.keys()]).toEqual(["b"]);
    b.close();
    await expect.poll(() => a.peers.size).toBe(0);
  },
);

test("it reaches a webhook on its own machine", async ({ run, own }) => {
  const receiver = own(await startReceiver());
  const server = await run({ WEBHOOK_URL: receiver.url, WEBHOOK_SECRET });
  await publish(server.url, "r", "hello");
  await expect.poll(() => `${receiver.requests[0]?.body}`).toContain('"data":"hello"');
});

test("it says where and how it runs, and SIGTERM ends it with sockets open", async ({
  run,
  join,
  data,
}) => {
  const server = await run({ AUTH_SECRET: SECRET, ALLOWED_ORIGIN: "https://app.example" });
  for (const part of [
    "at http://127.0.0.1:",
    `in ${data}`,
    "needs a token",
    "ALLOWED_ORIGINS is not set",
  ]) {
    expect(server.output).toContain(part);
  }
  expect((await failureOf(join(server, "a"))).code).toBe("unauthorized");
  const token = await createToken(SECRET, { room: "*", sub: "a" });
  const room = await join(server, "a", { token });
  const { room: name, code } = await createCode(server.url, { token });
  expect((await redeemCode(server.url, code, { token })).room).toBe(name);
  const [readAddress, writeAddress] = Array(2).fill("a".repeat(96));
  const slots = new HandshakeserverConnector({
    serverUrl: server.url,
    readAddress,
    writeAddress,
    token,
  });
  await slots.write(1);
  expect(await slots.read()).toBe(1);
  expect((await (await fetch(`${server.url}/healthz`)).json()).warnings).toHaveLength(1);

  const family = familyOf(server.pid);
  server.close("SIGTERM");
  expect(await server.done).toEqual({ code: 0, output: expect.not.stringContaining(SECRET) });
  await expect.poll(() => [family.filter(isRunning), room.isConnected]).toEqual([[], false]);
});

test("an alarm that came due while it was down runs, and mail that expired is a gap", async ({
  run,
  join,
  lobby,
}) => {
  const env = { MAIL_TTL_SECONDS: "2", FEED_TTL_SECONDS: "2", ADMIN_TOKEN: SECRET };
  const first = await run(env);
  await fetch(`${first.url}/v1/rooms/unvisited/feed`, { method: "POST", body: "old" });
  first.close();
  await Promise.all([first.done, sleep(2000)]);
  const server = await run(env);
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  b.close();
  await a.send("b", "late");
  await sleep(2100);
  const gaps = collect((await join(server, "b")).onGap);
  await expect.poll(() => gaps).toHaveLength(1);
  const headers = { Authorization: `Bearer ${SECRET}` };
  const feedsOf = async (room) =>
    (await (await fetch(`${server.url}/v1/admin/rooms/${room}`, { headers })).json()).feeds;
  expect([await feedsOf("unvisited"), await feedsOf(lobby)]).toEqual([[], []]);
});

test.for([
  [[], true],
  [["--trust-proxy"], false],
])("with %j, claiming addresses is limited: %s", async ([args, limited], { run }) => {
  const { url } = await run({ ADDRESS_GUESSES_PER_MINUTE: "2" }, ...args);
  async function isLimited(headersOf) {
    const statuses = [];
    // Enough for two windows, and each on a connection of its own.
    for (const n of range(6)) {
      const init = {
        method: "POST",
        body: '{"code":"ACDEFGHJ"}',
        headers: { Connection: "close", ...headersOf(n) },
      };
      statuses.push((await fetch(`${url}/rendezvous/redeem`, init)).status);
    }
    return statuses.includes(429);
  }
  expect(
    await isLimited((n) => ({
      "X-Forwarded-For": `192.0.2.${n}`,
      "CF-Connecting-IP": `192.0.2.${n}`,
    })),
  ).toBe(limited);
  expect(await isLimited((n) => ({ "X-Forwarded-For": `192.0.2.${n}, 192.0.2.99` }))).toBe(true);
});

test("a bad setting, a busy port and a folder in use each stop it, with the cause", async ({
  run,
  data,
}) => {
  const { port, url } = await run();
  const other = joinPath(data, "other");
  for (const [args, env, cause] of [
    [["--port", "0", "--data", other], { AUTH_SECRET: "" }, "AUTH_SECRET"],
    [["--port", "0", "--data", other], { TURN_URLS: "turn:t.example" }, "TURN_SECRET"],
    [["--port", `${port}`, "--data", other], {}, "in use"],
    [["--port", "0", "--data", `${data}/./`], {}, "Another server"],
    [["--port", "0", "--data", joinPath(data, "lock")], {}, "Cannot use the data folder"],
  ]) {
    const { code, output } = await startCommand(args, env).done;
    expect([code, output.trim().split("\n")]).toEqual([1, [expect.stringContaining(cause)]]);
  }
  expect((await fetch(`${url}/healthz`)).ok).toBe(true);
});

test("the manual's backup restores, and a reader from after it gets a gap", async ({
  run,
  join,
  data,
  lobby,
}) => {
  const [backup, restore] = examplesIn("docs/serve.md", "sh", { port: 0 })
    .slice(-2)
    .map((lines) =>
      lines.replace(/^systemctl .*/gm, "").replaceAll("/var/lib/signalbox", joinPath(data, "live")),
    );
  const start = () => run({}, "--data", joinPath(data, "live"));
  async function stopAnd(server, script) {
    server.close();
    await server.done;
    await runProgram("sh", ["-ec", script], { cwd: data });
    return start();
  }
  let server = await start();
  await sendMail(server.url, lobby, "b", "kept");
  await publish(server.url, lobby, "kept");
  server = await stopAnd(server, backup);
  const { cursor } = await publish(server.url, lobby, "lost");
  server = await stopAnd(server, restore);
  await publish(server.url, lobby, "new");
  const room = await join(server, "b");
  const [mail, { events }] = [collect(room.onMessage), follow(openFeed(room), { after: cursor })];
  await expect.poll(() => [mail, events]).toEqual([["kept"], [{ reason: "reset" }, "kept", "new"]]);
  expect(readdirSync(data)).toContain("signalbox.tar.gz");
});
