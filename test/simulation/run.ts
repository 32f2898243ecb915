// npm run simulate -- [--count N] [--seed FIRST]
import { parseArgs } from "node:util";
import { runHistory } from "./history.ts";
import { ALL_PAIRS } from "./options.ts";
import { runPathHistory } from "./paths.ts";

const { values } = parseArgs({
  options: { count: { type: "string", default: "1000" }, seed: { type: "string", default: "1" } },
});
const [count, first] = [values.count, values.seed].map(Number);
if (!(Number.isSafeInteger(count) && count > 0 && Number.isSafeInteger(first))) {
  console.error("Usage: npm run simulate -- [--count N] [--seed FIRST], with whole numbers");
  process.exit(2);
}

// Histories make errors by the thousand, and their stacks take a twentieth of the time.
if (count > 1) Error.stackTraceLimit = 0;
const totals = {};
const covered = new Set();
const started = performance.now();
for (let done = 1; done <= count; done++) {
  const seed = first + done - 1;
  // Every fifth seed is a history of two connected peers, and the rest are of a room.
  const { pairs = [], ...counts } = await (seed % 5 ? runHistory : runPathHistory)(seed);
  for (const pair of pairs) covered.add(pair);
  for (const [name, value] of Object.entries(counts)) totals[name] = (totals[name] ?? 0) + value;
  if (done % 1000 === 0 || done === count) {
    const seconds = Math.round((performance.now() - started) / 1000);
    console.log(
      `${done} of ${count} histories kept the promise (${seconds} s)`,
      JSON.stringify(totals),
      `${covered.size} of ${ALL_PAIRS.length} pairs of an option and a fault`,
    );
  }
}
