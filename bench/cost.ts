// From counted meters to dollars, at Cloudflare's list prices for Durable Objects.
import { setUpUsage, startPage } from "./set-ups.ts";
import { idleUsage, messageUsage, startCountingServer } from "./usage.ts";

const FRAMES_PER_REQUEST = 20;
const DOLLARS_PER_MILLION = { requests: 0.15, rows: 1 };
const FREE_PER_DAY = { requests: 100_000, rows: 100_000 };

const billed = ({ requests, frames, rows }) => ({
  requests: requests + frames / FRAMES_PER_REQUEST,
  rows,
});

export function dollarsPerMillion(usage) {
  const { requests, rows } = billed(usage);
  return requests * DOLLARS_PER_MILLION.requests + rows * DOLLARS_PER_MILLION.rows;
}

/** `usage` is of one unit, spread over `days`. */
function bill(title, usage, units = 1e6, days = 1) {
  const { requests, rows } = billed(usage);
  const free = days * Math.min(FREE_PER_DAY.requests / requests, FREE_PER_DAY.rows / rows);
  return { title, ...usage, dollars: (dollarsPerMillion(usage) * units) / 1e6, free };
}

export async function runCost() {
  process.stderr.write("Cost: counting, for about two minutes\n");
  const things = [startCountingServer(), startCountingServer({ MAIL_TTL_SECONDS: 2 }), startPage()];
  const [server, forgetful, page] = await Promise.all(things);
  const messages = (count, together, live) => messageUsage(server, { count, together, live });
  try {
    return [
      bill("A million WebRTC set-ups, `transient: true`", await setUpUsage(page, forgetful, true)),
      bill("A million WebRTC set-ups", await setUpUsage(page, forgetful, false)),
      bill("A million durable messages, one at a time", await messages(100, 1)),
      bill("A million durable messages, in bursts of 100", await messages(10_000, 100)),
      bill("A million live messages, one at a time", await messages(100, 1, true)),
      bill("A thousand idle connections for a month", await idleUsage(server), 1000, 30),
    ];
  } finally {
    for (const thing of [server, forgetful, page]) await thing.dispose();
  }
}
