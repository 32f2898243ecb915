// What every measurement shares: checked messages, rounds, medians and spread.
import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

const DEADLINE_MS = 180_000;

export const range = (length) => [...Array(length).keys()];

/** Distinct texts of 256 bytes. Buffer makes them flat strings, as an app's would be. */
export const texts = (count) => range(count).map((n) => Buffer.alloc(256, `${n} `).toString());

/** Whether `--only` picks a title. */
export const wantedBy = (words) => (title) =>
  words.some((word) => title.toLowerCase().includes(word.trim()));

export function quantile(values, q) {
  const sorted = values.toSorted((a, b) => a - b);
  const at = (sorted.length - 1) * q;
  return (sorted[Math.floor(at)] + sorted[Math.ceil(at)]) / 2;
}

/** A reader that must get exactly `messages`, in order. `upTo(n)` gives the time when n had come. */
export function expecting(messages) {
  let count = 0;
  let waiter = null;
  let wrong = 0;
  let arrivedAt = 0;
  return {
    onData(data) {
      const expected = messages[count++];
      if (typeof data === "string" ? data !== expected : Buffer.compare(data, expected)) wrong++;
      if (count !== waiter?.count && count > 1) return;
      arrivedAt = performance.now();
      if (count === waiter?.count) waiter.resolve();
    },
    async upTo(wanted = messages.length) {
      if (count < wanted) await new Promise((resolve) => (waiter = { count: wanted, resolve }));
      assert.ok(!wrong && count === wanted, "A message was lost, changed, repeated or overtaken");
      return arrivedAt;
    },
  };
}

/** The ms that `work` takes. */
export async function timed(work) {
  const started = performance.now();
  await work();
  return performance.now() - started;
}

/**
 * Runs each entrant once to warm up, then `rounds` times in turn, starting with another each time.
 * An entrant gives an object of numbers. Each becomes `{ median, min, max }` over the rounds.
 */
export async function interleave(title, entrants, rounds) {
  const names = Object.keys(entrants);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  process.stderr.write(`${title} `);
  for (let round = 0; round <= rounds; round++) {
    for (const turn of range(names.length)) {
      const name = names[(turn + round) % names.length];
      const late = setTimeout(() => assert.fail(`${title}: ${name} never finished`), DEADLINE_MS);
      const sample = await entrants[name]();
      clearTimeout(late);
      if (round) samples[name].push(sample);
      // Lets one entrant's closes and acknowledgements end before the next is timed.
      await sleep(200);
    }
    process.stderr.write(".");
  }
  process.stderr.write("\n");
  const summary = (values) => ({
    median: quantile(values, 0.5),
    min: Math.min(...values),
    max: Math.max(...values),
  });
  return Object.keys(samples[names[0]][0]).map((unit) => ({
    title,
    unit,
    results: Object.fromEntries(
      names.map((name) => [name, summary(samples[name].map((sample) => sample[unit]))]),
    ),
  }));
}
