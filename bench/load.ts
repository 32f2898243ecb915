// npm run load: the time and memory that crowds take, from their first join.
import assert from "node:assert/strict";
import { startServer } from "../test/support/server.ts";
import { gather } from "./crowd.ts";
import { peakMemory } from "./memory.ts";

const MESSAGES_EACH = 20;
const seconds = (ms) => Number((ms / 1000).toFixed(1));

async function run(rooms, size) {
  const server = await startServer({}, { entry: "worker/index.ts" });
  const started = performance.now();
  const crowd = await gather(server.url, rooms, size);
  const joining = performance.now() - started;
  const sending = await crowd.passAround(MESSAGES_EACH);
  for (const { peers } of crowd.members) assert.equal(peers.size, size - 1);
  const memory = peakMemory();
  await server.dispose();
  crowd.close();
  return {
    run: `${rooms} x ${size}`,
    "joining, s": seconds(joining),
    "messages, all checked": rooms * size * MESSAGES_EACH,
    "sending, s": seconds(sending),
    "workerd peak, MB": memory,
  };
}

setTimeout(() => assert.fail("The load run took over ten minutes"), 600_000).unref();
const rows = [];
for (const [rooms, size] of [
  [1, 100],
  [1, 1000],
  [100, 2],
  [1000, 2],
]) {
  console.log(`${rooms} room(s) of ${size}`);
  rows.push(await run(rooms, size));
}
console.table(rows);
