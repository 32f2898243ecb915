// One member makes the room do all that it can, while two quiet ones pass mail back and forth.
import { fork } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { joinRoom, openFeed } from "../client/index.ts";
import { startSignalbox } from "../test/support/server.ts";
import { batch, openNative } from "../test/support/sockets.ts";
import { quantile, range } from "./measure.ts";

const PRESS_MS = 4000;
const BYSTANDERS = 200;
const ALL = { type: "subscribe", feed: {}, last: 1000 };
const numbered = (count, frameOf) => range(count).map((n) => frameOf(n + 1));

/** Each gives the frames of one packet, which is sent a hundred times a second. */
const PACKETS = {
  "asks for pages of 1,000 entries": () => numbered(100, () => ({ ...ALL, tag: 1, before: null })),
  "subscribes from the start, over and over": () => numbered(100, () => ({ ...ALL, tag: 1 })),
  "broadcasts 1,000 times in each packet": () =>
    numbered(1000, () => ({ type: "live", batch: batch(1) })),
  "changes its meta": () => numbered(1000, (n) => ({ type: "meta", meta: Buffer.from(`${n}`) })),
  "publishes under new labels": (round) =>
    numbered(200, (n) => ({
      type: "publish",
      feed: { label: `${round} ${n}` },
      n,
      batch: batch(1),
    })),
  "writes to strangers": (round) =>
    numbered(1000, (n) => ({ type: "send", to: `${round} ${n}`, n, batch: batch(1) })),
  "sends JSON that is slow to parse": () => [
    { type: "sweep", junk: Array(100_000).fill({ a: 1 }) },
  ],
  "acknowledges scattered numbers": () =>
    numbered(20, () => ({ type: "ack", ranges: numbered(1000, (n) => [2 * n, 2 * n]) })),
};

const REQUESTS = {
  "reads pages with curl": "feed?limit=1000",
  "reads presence with curl": "presence",
};

/** It runs in a process of its own, so that only the server's delays are measured. */
async function press(url, title) {
  const server = { ws: url.replace("http", "ws") };
  for (const n of range(BYSTANDERS)) {
    const { socket } = await openNative(server, "r", { id: `m${n}`, lease: 150_000 });
    socket.removeAllListeners("message");
  }
  const member = await openNative(server, "r", { id: "hostile", lease: 150_000 });
  member.socket.removeAllListeners("message").on("error", () => {});
  member.socket.on("message", (data) => {
    const [, tag] = /"type":"mark","tag":(\d+)/.exec(data.subarray(0, 50)) ?? [];
    if (tag) member.say({ type: "mark", tag: Number(tag) });
  });
  process.send("ready");
  if (REQUESTS[title]) {
    for (const _ of range(50)) {
      void (async () => {
        for (;;) await (await fetch(`${url}/v1/rooms/r/${REQUESTS[title]}`)).arrayBuffer();
      })();
    }
  } else {
    for (let round = 0; ; await sleep(10)) member.say(...PACKETS[title](round++));
  }
}

async function waitsBeside(title) {
  const server = await startSignalbox();
  const [a, b] = await Promise.all(["a", "b"].map((id) => joinRoom(server.url, "r", { id })));
  const feed = openFeed(a);
  for (const n of range(1000)) await Promise.all([feed.publish(n), a.send("hostile", n)]);
  const child = fork(import.meta.filename, [server.url, title]);
  await once(child, "message");
  const waits = [];
  for (const end = performance.now() + PRESS_MS; performance.now() < end; await sleep(20)) {
    const started = performance.now();
    await new Promise((resolve) => {
      const stop = b.onMessage((data) => data === "quiet" && resolve(stop()));
      a.send("b", "quiet");
    });
    waits.push(performance.now() - started);
  }
  child.kill();
  for (const room of [a, b]) room.close();
  await server.dispose();
  return {
    "A member that": title,
    "others wait, ms, median": Math.round(quantile(waits, 0.5)),
    longest: Math.round(Math.max(...waits)),
  };
}

export async function runHostile() {
  const rows = [];
  for (const title of Object.keys({ ...PACKETS, ...REQUESTS })) rows.push(await waitsBeside(title));
  return rows;
}

if (import.meta.main) await press(...process.argv.slice(2));
