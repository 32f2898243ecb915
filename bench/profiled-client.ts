// One end of a profiled piece of work, in a process of its own. Its parent gives the orders.
import { Session } from "node:inspector/promises";
import { startProfiler, WORK } from "./profiled-work.ts";

const [work, role, url] = process.argv.slice(2);
const inspector = new Session();
inspector.connect();
let run = null;

async function obey({ prepare, profiled }) {
  if (prepare) {
    run = await WORK[work][role](url, prepare);
    return {};
  }
  const stopProfiler = profiled && (await startProfiler(inspector.post.bind(inspector)));
  const before = process.cpuUsage();
  await run();
  const { user, system } = process.cpuUsage(before);
  return { cpuMs: (user + system) / 1000, profile: profiled && (await stopProfiler()) };
}

process.on("message", async (order) => process.send(await obey(order)));
process.on("disconnect", () => process.exit());
