// From counted meters to dollars, at Cloudflare's list prices.
import { SET_UP_TTL_SECONDS, setUpUsage, startPage } from "./set-ups.ts";
import { idleUsage, messageUsage, startCountingServer } from "./usage.ts";

const FRAMES_PER_REQUEST = 20;
/** `worker` is the front Worker's requests, and the rest are the objects' meters. */
const PRICES = {
  worker: { perMillion: 0.3, freePerDay: 100_000 },
  requests: { perMillion: 0.15, freePerDay: 100_000 },
  rowsRead: { perMillion: 0.001, freePerDay: 5_000_000 },
  rows: { perMillion: 1, freePerDay: 100_000 },
};

const IDLE = [
  ["A thousand idle members for a month, watching presence", { watching: true }],
  ["The same, over HTTP", { watching: true, http: true }],
  ["The same, over HTTP, not watching", { http: true }],
];

const billed = (usage) => ({
  ...usage,
  requests: usage.requests + usage.frames / FRAMES_PER_REQUEST,
});

export const dollarsPerMillion = (usage, meters = Object.keys(PRICES)) =>
  meters.reduce((sum, meter) => sum + billed(usage)[meter] * PRICES[meter].perMillion, 0);

/** `usage` is of one unit, spread over `days`. */
function bill(title, usage, units = 1e6, days = 1) {
  const fits = Object.entries(PRICES).map(
    ([meter, { freePerDay }]) => (days * freePerDay) / billed(usage)[meter],
  );
  const dollars = (dollarsPerMillion(usage) * units) / 1e6;
  return { title, ...usage, dollars, free: Math.min(...fits) };
}

export async function runCost() {
  process.stderr.write("Cost: counting, for about two minutes\n");
  const things = await Promise.all([
    startPage(),
    startCountingServer({ MAIL_TTL_SECONDS: SET_UP_TTL_SECONDS }),
    startCountingServer(),
    startCountingServer(),
    startCountingServer(),
    startCountingServer(),
  ]);
  const [page, forgetful, server, ...quiet] = things;
  const messages = (count, together, how) => messageUsage(server, { count, together, ...how });
  try {
    const idle = Promise.all(IDLE.map(([, how], i) => idleUsage(quiet[i], how)));
    return [
      bill("A million WebRTC set-ups", await setUpUsage(page, forgetful, { deleted: true })),
      bill("The same, `transient: true`", await setUpUsage(page, server, { transient: true })),
      bill("A million durable messages, one at a time", await messages(100, 1)),
      bill("The same, over HTTP", await messages(100, 1, { http: true })),
      bill("A million durable messages, in bursts of 100", await messages(10_000, 100)),
      bill("A million live messages, one at a time", await messages(100, 1, { live: true })),
      ...(await idle).map((usage, i) => bill(IDLE[i][0], usage, 1000, 30)),
    ];
  } finally {
    for (const thing of things) await thing.dispose();
  }
}
