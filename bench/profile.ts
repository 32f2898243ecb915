// npm run profile -- WORK: whose time it is. The sender, the reader and workerd are a process each.
import { fork } from "node:child_process";
import { on, once } from "node:events";
import { mkdirSync, writeFileSync } from "node:fs";
import { parseArgs } from "node:util";
import { WebSocket } from "ws";
import { createKey } from "../client/e2ee/index.ts";
import { startServer } from "../test/support/server.ts";
import { startProfiler, WORK } from "./profiled-work.ts";
import { workerdCpuMs } from "./workerd.ts";

const SHOWN_FUNCTIONS = 14;

const { values, positionals } = parseArgs({
  options: { out: { type: "string" } },
  allowPositionals: true,
});
const [work] = positionals;
if (!Object.hasOwn(WORK, work)) {
  console.error(`Usage: npm run profile -- ${Object.keys(WORK).join("|")} [--out FOLDER]
--out keeps a .cpuprofile of each process, for a browser's developer tools.`);
  process.exit(2);
}

function startClient(role, url) {
  const child = fork(new URL("profiled-client.ts", import.meta.url), [work, role, url]);
  const answers = on(child, "message");
  child.on("exit", (code) => code && process.exit(code));
  return {
    async ask(order) {
      child.send(order);
      return (await answers.next()).value[0];
    },
    stop: () => child.kill(),
  };
}

/** Gives a function that calls a method of the inspector's protocol. */
async function inspect(url) {
  const socket = new WebSocket(url);
  const answers = on(socket, "message");
  await once(socket, "open");
  let calls = 0;
  return async (method, params) => {
    socket.send(JSON.stringify({ id: ++calls, method, params }));
    for (;;) {
      const { id, result } = JSON.parse((await answers.next()).value[0]);
      if (id === calls) return result;
    }
  };
}

/** The functions in which most samples fell. The runtime's own work outside JavaScript is "(program)". */
function summaryOf({ nodes }) {
  const hits = new Map();
  for (const { callFrame, hitCount } of nodes) {
    const { functionName, url, lineNumber } = callFrame;
    const name = `${functionName || "(anonymous)"} ${url && `${url.split("/").at(-1)}:${lineNumber + 1}`}`;
    if (functionName !== "(idle)") hits.set(name, (hits.get(name) ?? 0) + hitCount);
  }
  const total = hits.values().reduce((sum, count) => sum + count, 0);
  return [...hits]
    .sort((a, b) => b[1] - a[1])
    .slice(0, SHOWN_FUNCTIONS)
    .map(([name, count]) => `${((100 * count) / total).toFixed(1).padStart(6)}%  ${name}`)
    .join("\n");
}

process.env.PROFILE_KEY = createKey();
const server = await startServer({}, { entry: "worker/index.ts", worker: { inspectorPort: 0 } });
const clients = ["sender", "reader"].map((role) => startClient(role, server.url));
const tellBoth = (order) => Promise.all(clients.map(({ ask }) => ask(order)));

async function round(profiled) {
  await tellBoth({ prepare: crypto.randomUUID() });
  const stopProfiler =
    profiled && (await startProfiler(await inspect(await server.inspectorUrl())));
  const [startedAt, cpuBefore] = [performance.now(), workerdCpuMs()];
  const [sender, reader] = await tellBoth({ profiled });
  const [ms, cpuMs] = [performance.now() - startedAt, workerdCpuMs() - cpuBefore];
  return { ms, sender, reader, workerd: { cpuMs, profile: profiled && (await stopProfiler()) } };
}

// One round warms up, and one is timed without the profilers, which take time themselves.
await round(false);
const { ms, ...timed } = await round(false);
const profiled = await round(true);
console.log(`${work}: ${Math.round(ms)} ms`);
for (const [name, { cpuMs }] of Object.entries(timed)) {
  const { profile } = profiled[name];
  console.log(`\n${name}: ${Math.round(cpuMs)} ms of CPU\n${summaryOf(profile)}`);
  if (!values.out) continue;
  mkdirSync(values.out, { recursive: true });
  writeFileSync(`${values.out}/${work}-${name}.cpuprofile`, JSON.stringify(profile));
}
for (const { stop } of clients) stop();
await server.dispose();
