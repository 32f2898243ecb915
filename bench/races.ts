// The work that all the relays do. Each run has a fresh room.
import { randomBytes, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { expecting, interleave, quantile, range, texts, timed } from "./measure.ts";

const TEXTS = texts(100_000);
const BLOBS = range(400).map(() => randomBytes(64 * 1024));

/** Gives `work` a sender, and a function that waits until each of `size` readers has n messages. */
export async function inRoom(relay, messages, size, work) {
  const room = randomUUID();
  const readers = range(size).map(() => expecting(messages));
  const members = [await relay.join(room, "0", () => {})];
  for (const [i, { onData }] of readers.entries())
    members.push(await relay.join(room, `${i + 1}`, onData));
  await sleep(size);
  const result = await work(members[0], (n) => Promise.all(readers.map(({ upTo }) => upTo(n))));
  for (const member of members) await member.close();
  return result;
}

/** Messages a second, from the first send to the last arrival. */
export const burst = (relay, how, messages, size = 1) =>
  inRoom(relay, messages, size, async (sender, arrival) => {
    const ms = await timed(() => {
      for (const message of messages) sender[how](message);
      return arrival();
    });
    return (messages.length * 1000) / ms;
  });

/** The others have no feeds, and race with their broadcast. */
export const withFeeds = (relay) => ({
  ...relay,
  join: (...args) => (relay.joinFeed ?? relay.join).apply(relay, args),
});

async function feedBurst(relay, count, size) {
  const feeds = withFeeds(relay);
  return { "deliveries/s": size * (await burst(feeds, "broadcast", TEXTS.slice(0, count), size)) };
}

/** One message at a time, each timed until every reader has it. The pause lets it be acknowledged. */
export const lone = (relay, how, count, size = 1) =>
  inRoom(relay, TEXTS, size, async (sender, arrival) => {
    const times = [];
    for (const n of range(count)) {
      const arrivals = arrival(n + 1);
      const started = performance.now();
      sender[how](TEXTS[n]);
      times.push(Math.max(...(await arrivals)) - started);
      await sleep(4);
    }
    return { "ms, median": quantile(times, 0.5), "ms, p99": quantile(times, 0.99) };
  });

async function firstMessage(relay) {
  const room = randomUUID();
  const host = await relay.join(room, "host", () => {});
  const times = [];
  for (const n of range(30)) {
    await relay.prepareGreeting?.(room, `${n}`);
    await sleep(5);
    const { onData, upTo } = expecting(["hello"]);
    const started = performance.now();
    const member = await relay.join(room, `${n}`, onData, "1");
    times.push((await upTo()) - started);
    await member.close();
  }
  await host.close();
  return { "ms, median": quantile(times, 0.5) };
}

const RACES = {
  "Burst of durable 256-byte messages": async (relay, share) => ({
    "messages/s": await burst(relay, "send", TEXTS.slice(0, 100_000 * share)),
  }),
  async "Lone message, one way"(relay) {
    const live = await lone(relay, "sendLive", 500);
    // For the others the two are the same work, so one measurement stands against both of ours.
    const durable = relay.name.startsWith("Signalbox") ? await lone(relay, "send", 500) : live;
    const named = (kind, times) =>
      Object.entries(times).map(([unit, ms]) => [`${unit}, ${kind}`, ms]);
    return Object.fromEntries([...named("live", live), ...named("durable", durable)]);
  },
  "Broadcast to 100, burst": async (relay, share) => ({
    "deliveries/s": 100 * (await burst(relay, "broadcast", TEXTS.slice(0, 2000 * share), 100)),
  }),
  "Feed to 100, burst": (relay, share) => feedBurst(relay, 2000 * share, 100),
  "Feed to 900, burst": (relay, share) => feedBurst(relay, 1000 * share, 900),
  "Broadcast to 100, lone": (relay) => lone(relay, "broadcast", 100, 100),
  "Durable 64 KiB binary messages": async (relay) => ({
    "MB/s": ((await burst(relay, "send", BLOBS)) * BLOBS[0].length) / 1e6,
  }),
  "Join to first message": firstMessage,
};

export async function runRaces(contenders, rounds, wanted) {
  const relays = [];
  const rows = [];
  try {
    for (const { start, ...facts } of contenders) relays.push({ ...facts, ...(await start()) });
    for (const [title, race] of Object.entries(RACES).filter(([title]) => wanted(title))) {
      const entrants = relays.map((relay) => [relay.name, () => race(relay, relay.share)]);
      rows.push(...(await interleave(title, Object.fromEntries(entrants), rounds)));
    }
  } finally {
    for (const relay of relays) await relay.stop();
  }
  return rows;
}
