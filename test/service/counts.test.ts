// Rows, frames and bytes are counts, so they are held to here. Times are the benchmark's.
import { expect } from "vitest";
import { dollarsPerMillion } from "../../bench/cost.ts";
import { setUpUsage, startPage } from "../../bench/set-ups.ts";
import { clientSizes } from "../../bench/sizes.ts";
import { messageUsage, startCountingServer } from "../../bench/usage.ts";
import { test } from "../support/fixtures.ts";
import { openNative } from "../support/sockets.ts";

test("a message writes 2 rows alone, under 0.05 in a burst, and none when live", async ({
  own,
}) => {
  const server = own(await startCountingServer());
  const usage = (count, together, live) => messageUsage(server, { count, together, live });
  const free = { worker: 0, calls: 0, requests: 0, rowsRead: 0 };
  expect(await usage(20, 1)).toEqual({ ...free, frames: 2, rows: 2 });
  expect((await usage(1000, 100)).rows).toBeLessThanOrEqual(0.05);
  expect((await usage(20_000, 20_000)).rows).toBeLessThanOrEqual(0.005);
  expect(await usage(20, 1, true)).toEqual({ ...free, frames: 1, rows: 0 });
});

test("a WebRTC set-up writes 8 rows, and of transient members none, at under $1 a million", async ({
  own,
}) => {
  const [page, server] = [own(await startPage()), own(await startCountingServer())];
  const usage = await setUpUsage(page, server, { transient: true });
  expect(usage.rows).toBe(0);
  expect(dollarsPerMillion(usage, ["requests", "rowsRead", "rows"])).toBeLessThan(1);
  expect((await setUpUsage(page, server, {})).rows).toBe(8);
});

test("the first mail needs no frame after the upgrade, and bytes travel as they are", async ({
  server,
  join,
  lobby,
  own,
}) => {
  const bytes = crypto.getRandomValues(new Uint8Array(65_536));
  await (await join(server, "a")).send("b", bytes);
  const line = own(await openNative(server, lobby, { id: "b" }));
  await expect.poll(() => line.of("mail")).toHaveLength(1);
  expect(line.of("mail")[0].batch.slice(6)).toEqual(bytes);
  expect(line.socket._socket.bytesRead).toBeLessThan(bytes.length + 1000);
  expect(line.socket.extensions).toBe("");
});

test("the client does not grow unnoticed", () => {
  const sizes = clientSizes();
  expect(sizes["joinRoom, mkMailbox"]).toBeLessThanOrEqual(14_524);
  expect(sizes["signalbox/lite: mkMailbox, flush, the connector"]).toBeLessThanOrEqual(10_800);
  expect(sizes["joinRoom, mkMailbox, openFeed"] - sizes["joinRoom, mkMailbox"]).toSatisfy(
    (more) => more > 1000 && more <= 2500,
  );
  expect(sizes.HandshakeserverConnector).toBeLessThanOrEqual(4300);
  expect(sizes["joinRoom, connectPeer"]).toBeLessThanOrEqual(23_500);
});
