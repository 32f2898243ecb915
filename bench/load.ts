// npm run load: many members and many rooms, each beside the same run at a tenth of the size.
import assert from "node:assert/strict";
import { joinRoom } from "../client/index.ts";
import { startServer } from "../test/support/server.ts";
import { peakMemory } from "./memory.ts";

const MESSAGES_EACH = 20;
const JOINS_AT_ONCE = 25;
const TEXT = "x".repeat(256);

async function run(roomCount, size) {
  const server = await startServer({}, { entry: "worker/index.ts" });
  const seats = Array.from({ length: roomCount * size }, (_, n) => ({
    room: `r${Math.floor(n / size)}`,
    index: n % size,
  }));
  const members = [];
  try {
    const started = performance.now();
    for (let from = 0; from < seats.length; from += JOINS_AT_ONCE) {
      const join = async ({ room, index }) => ({
        index,
        room: await joinRoom(server.url, room, { id: `m${index}` }),
      });
      members.push(...(await Promise.all(seats.slice(from, from + JOINS_AT_ONCE).map(join))));
    }
    const joined = performance.now();

    // Everyone writes to a neighbour, a message at a time, and checks what comes from the other.
    await Promise.all(
      members.map(async ({ room, index }) => {
        const got = [];
        const all = new Promise((resolve) =>
          room.onMessage(({ n }) => got.push(n) === MESSAGES_EACH && resolve()),
        );
        for (let n = 0; n < MESSAGES_EACH; n++)
          await room.send(`m${(index + 1) % size}`, { n, TEXT });
        await all;
        assert.deepEqual(got, [...Array(MESSAGES_EACH).keys()]);
        assert.equal(room.peers.size, size - 1);
      }),
    );
    const messages = members.length * MESSAGES_EACH;
    const sending = performance.now() - joined;
    return {
      run: `${roomCount} x ${size}`,
      "joining, s": Number(((joined - started) / 1000).toFixed(1)),
      "messages, all checked": messages,
      "sending, s": Number((sending / 1000).toFixed(1)),
      "ms a message": Number((sending / messages).toFixed(2)),
      "workerd peak, MB": peakMemory(),
    };
  } finally {
    await server.dispose();
    for (const { room } of members) room.close();
  }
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
