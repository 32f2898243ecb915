import { expect } from "vitest";
import { openFeed } from "../../client/index.ts";
import { costOf, range, sleep, test } from "../support/fixtures.ts";
import { openNative } from "../support/sockets.ts";
import { follow, publishAll } from "./support.ts";

const TEXT = "x".repeat(256);

async function subscriber(server, room, id, selection) {
  const line = await openNative(server, room, { id, lease: 150_000 });
  await line.ask("position", { type: "subscribe", tag: 1, feed: {}, ...selection });
  return line;
}

test("a publish writes under 3 rows with its trimming, and under 0.05 in a burst, whoever reads", async ({
  serve,
  join,
  lobby,
  own,
}) => {
  const server = await serve({ MAX_FEED_BYTES: 1_000_000 });
  const feed = openFeed(await join(server, "a"));
  const large = TEXT.repeat(40);
  async function rowsEach(count, together, text) {
    const work = async () => {
      for (let sent = 0; sent < count; sent += together)
        await publishAll(feed, Array(together).fill(text));
    };
    return (await costOf(server, lobby, work)).rowsWritten / count;
  }
  const filling = await rowsEach(96, 1, large);
  const full = await rowsEach(98, 1, large);
  const readers = await Promise.all(
    range(20).map(async (n) => own(await subscriber(server, lobby, `r${n}`))),
  );
  const read = await rowsEach(98, 1, large);
  await expect.poll(() => readers[19].of("entries").length).toBeGreaterThan(90);
  for (const reader of readers) reader.close();
  await rowsEach(4000, 100, TEXT);
  const burst = await rowsEach(4000, 100, TEXT);
  console.table({ filling, full, read, burst });
  expect(filling).toBeLessThan(1.7);
  expect(full).toBeGreaterThan(2);
  expect(Math.max(full, read)).toBeLessThanOrEqual(3);
  expect(read).toBeCloseTo(full, 0);
  expect(burst).toBeLessThanOrEqual(0.05);
});

test("reading writes no row, and reads as many in a feed of a million as in one of a hundred", async ({
  server,
  join,
  lobby,
}) => {
  const room = await join(server, "a");
  const costs = [];
  for (const size of [100, 1_000_000]) {
    const feed = openFeed(room, { label: `${size}` });
    for (let left = size - 100; left > 0; left -= 50_000) {
      for (const _ of range(Math.min(left, 50_000))) feed.publish(0);
      await room.flush();
    }
    const lone = [];
    for (const n of range(100)) lone.push(await feed.publish(n));
    expect(lone[99].seq).toBe(size);
    const latest = async () => {
      const { events, stop } = follow(feed, { last: 50 });
      await expect.poll(() => events).toEqual(range(50, 50));
      stop();
    };
    for (const read of [latest, () => feed.history({ before: lone[70].cursor })]) {
      await server.evict(`room:${lobby}`);
      const { rowsRead, rowsWritten } = await costOf(server, lobby, read);
      costs.push({ rowsRead, rowsWritten });
    }
  }
  console.table(costs);
  expect(costs.slice(2)).toEqual(costs.slice(0, 2));
  expect(costs.map(({ rowsWritten }) => rowsWritten)).toEqual([0, 0, 0, 0]);
  expect(costs[0].rowsRead).toBeLessThan(160);
});

test("a reader that confirms nothing is sent one window, and holds up no other", async ({
  server,
  join,
  lobby,
  own,
}) => {
  const feed = openFeed(await join(server, "a"));
  const stalled = own(await subscriber(server, lobby, "stalled"));
  const { events } = follow(feed);
  await publishAll(feed, Array(100).fill(new Uint8Array(100_000)));
  await expect.poll(() => events.length).toBe(100);
  await sleep(200);
  const bytes = stalled.of("entries").reduce((sum, { batch }) => sum + batch.length, 0);
  expect(bytes).toSatisfy((sent) => sent > 2e6 && sent < 3e6);
  stalled.say(stalled.of("mark").at(-1));
  await expect.poll(() => stalled.socket._socket.bytesRead).toBeGreaterThan(4e6);
});
