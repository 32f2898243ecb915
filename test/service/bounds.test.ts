// The client's memory has a limit, and it keeps to the server's limits by itself.
import { expect } from "vitest";
import { collect, failureOf, range, test } from "../support/fixtures.ts";

test("past maxBufferedBytes a send is refused at the call, and all before it arrives", async ({
  serve,
  join,
}) => {
  const server = await serve();
  const a = await join(server, "a", { maxBufferedBytes: 100_000 });
  await server.stop();
  let accepted = 0;
  const refusal = await failureOf(() => {
    for (; ; accepted++) a.channel("b").send(new Uint8Array(1000));
  });
  expect(refusal).toMatchObject({
    code: "buffer_full",
    message: expect.stringContaining("maxBufferedBytes"),
  });
  expect(await failureOf(a.send("c", 1))).toMatchObject({ code: "buffer_full" });
  // Each batch counts with what it takes beyond its messages.
  expect(accepted).toBe(99);
  await server.start();
  await a.flush();
  await a.send("b", "again");
  const got = collect((await join(server, "b")).onMessage);
  await expect.poll(() => got.length).toBe(100);
  for (const maxBufferedBytes of [0, Number.NaN, "lots"]) {
    expect(await failureOf(join(server, "x", { maxBufferedBytes }))).toMatchObject({
      code: "bad_request",
    });
  }
});

test("without the option the limit is 256 MiB", async ({ serve, join }) => {
  const server = await serve();
  const a = await join(server, "a");
  await server.stop();
  const mebibyte = new Uint8Array(1 << 20);
  for (const _ of range(256)) a.channel("b").send(mebibyte);
  expect(await failureOf(a.send("b", 1))).toMatchObject({ code: "buffer_full" });
});

test("400,000 live sends in one tick, to two ids by turns, all arrive", async ({
  server,
  join,
}) => {
  const [a, b, c] = await Promise.all(["a", "b", "c"].map((id) => join(server, id)));
  const [toB, toC, downs] = [collect(b.onMessage), collect(c.onMessage), collect(a.onDown)];
  for (const n of range(400_000)) a.send(n % 2 ? "c" : "b", n, { live: true });
  await expect.poll(() => [toB.length, toC.length]).toEqual([200_000, 200_000]);
  expect([toB.every((n, i) => n === 2 * i), downs]).toEqual([true, []]);
});

test("sends that cannot share a batch are paced, and keep their order", async ({ serve, join }) => {
  // Unpaced, these would be 2,400 frames' worth, where 2,000 close the socket.
  const server = await serve({ SOCKET_FRAMES_PER_SECOND: 100 });
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [got, downs] = [collect(b.onMessage), collect(a.onDown)];
  for (const n of range(24_000)) n % 2 ? a.broadcast(n) : a.send("b", n, { live: true });
  await expect.poll(() => got.length, { timeout: 60_000 }).toBe(24_000);
  expect([got.every((n, i) => n === i), downs]).toEqual([true, []]);
});
