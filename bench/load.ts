// npm run load -- [WORD]: what crowds, a restart, a hostile member and the worst inputs take.
import assert from "node:assert/strict";
import { startServer, startSignalbox } from "../test/support/server.ts";
import { gather } from "./crowd.ts";
import { EXTREMES } from "./extremes.ts";
import { runHostile } from "./hostile.ts";
import { runRestart } from "./restart.ts";
import { resetPeak, workerdMemory } from "./workerd.ts";

const MESSAGES_EACH = 20;
const CROWDS = [
  [1, 100],
  [1, 1000],
  [100, 2],
  [1000, 2],
];
const seconds = (ms) => Number((ms / 1000).toFixed(1));
const wanted = (title) => title.toLowerCase().includes(process.argv[2]?.toLowerCase() ?? "");

async function runCrowd(rooms, size) {
  const server = await startSignalbox();
  const started = performance.now();
  const crowd = await gather(server.url, rooms, size);
  const joining = performance.now() - started;
  const sending = await crowd.passAround(MESSAGES_EACH);
  for (const { peers } of crowd.members) assert.equal(peers.size, size - 1);
  const { peak } = workerdMemory();
  await server.dispose();
  crowd.close();
  return {
    run: `${rooms} x ${size}`,
    "joining, s": seconds(joining),
    "messages, all checked": rooms * size * MESSAGES_EACH,
    "sending, s": seconds(sending),
    "workerd peak, MB": peak,
  };
}

async function peakAboveIdle(prepare, entry) {
  const server = await startServer({}, { entry });
  await fetch(`${server.url}/v1/rooms/warm/mail?to=a`, { method: "POST" });
  const work = await prepare(server);
  resetPeak();
  const { now: idle } = workerdMemory();
  await work();
  const { peak } = workerdMemory();
  await server.dispose();
  return peak - idle;
}

const runExtreme = async (title, prepare) => ({
  input: title,
  "peak above idle, MB": await peakAboveIdle(prepare, "bench/collecting-worker.ts"),
  "with garbage": await peakAboveIdle(prepare, "worker/index.ts"),
});

process.env.MINIFLARE_WORKERD_V8_FLAGS = "--expose-gc";
setTimeout(() => assert.fail("The load run took over half an hour"), 1_800_000).unref();
const [crowds, extremes] = [[], []];
for (const [rooms, size] of wanted("crowds") ? CROWDS : []) {
  console.log(`${rooms} room(s) of ${size}`);
  crowds.push(await runCrowd(rooms, size));
}
const restarts = wanted("restart") ? await runRestart() : [];
const hostile = wanted("hostile") ? await runHostile() : [];
for (const [title, prepare] of Object.entries(EXTREMES)) {
  if (!wanted(`worst: ${title}`)) continue;
  console.log(title);
  extremes.push(await runExtreme(title, prepare));
  console.log(" ", Object.values(extremes.at(-1)).slice(1).join(" MB, with garbage "));
}
for (const rows of [crowds, restarts, hostile, extremes]) if (rows.length) console.table(rows);
