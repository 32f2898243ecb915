// From counted meters to dollars, at Cloudflare's list prices.
import { startReceiver, vapidFor, WEBHOOK_SECRET } from "../test/governance/support.ts";
import { SET_UP_TTL_SECONDS, setUpUsage, startPage } from "./set-ups.ts";
import {
  entryUsage,
  idleUsage,
  messageUsage,
  pipelinedUsage,
  startCountingServer,
} from "./usage.ts";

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
  const receiver = await startReceiver();
  const things = await Promise.all([
    startPage(),
    startCountingServer({ WEBHOOK_URL: receiver.url, WEBHOOK_SECRET }),
    // Pushes to one device are 30 s apart, which is a second here.
    startCountingServer({ ...vapidFor(receiver), SIGNALBOX_TIME_SCALE: 1 / 30 }),
    startCountingServer({ MAIL_TTL_SECONDS: SET_UP_TTL_SECONDS }),
    startCountingServer(),
    startCountingServer(),
    startCountingServer(),
    startCountingServer(),
  ]);
  const [page, hooked, pushing, forgetful, server, ...quiet] = things;
  const messages = (count, together, how) => messageUsage(server, { count, together, ...how });
  try {
    const idle = Promise.all(IDLE.map(([, how], i) => idleUsage(quiet[i], how)));
    return [
      bill("A million WebRTC set-ups", await setUpUsage(page, forgetful, { deleted: true })),
      bill("The same, `transient: true`", await setUpUsage(page, server, { transient: true })),
      bill("A million durable messages, one at a time", await messages(100, 1)),
      bill("The same, over HTTP", await messages(100, 1, { http: true })),
      bill("The same, 50 a second, 80 ms from the server", await pipelinedUsage(server, 200)),
      bill("A million durable messages, in bursts of 100", await messages(10_000, 100)),
      bill("A million live messages, one at a time", await messages(100, 1, { live: true })),
      bill("A million entries, one at a time", await entryUsage(server, { count: 160 })),
      bill("The same, each told to a webhook", await entryUsage(hooked, { count: 160 })),
      bill(
        "The same, in bursts of 100",
        await entryUsage(hooked, { count: 10_000, together: 100 }),
      ),
      bill(
        "A million entries, each pushed to one device",
        await entryUsage(pushing, { count: 16, receiver }),
      ),
      ...(await idle).map((usage, i) => bill(IDLE[i][0], usage, 1000, 30)),
    ];
  } finally {
    for (const thing of things) await thing.dispose();
    receiver.close();
  }
}
