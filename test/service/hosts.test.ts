// The client outside a page: in a Worker, and with values from another realm.
import { runInNewContext } from "node:vm";
import { expect } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { collect, range, test } from "../support/fixtures.ts";

test.for(["", "1"])(
  "joins in a Worker work at once and one after another (HTTP: %j)",
  async (http, { serve, own }) => {
    const entry = "test/service/hosts-worker.ts";
    const [server, theirs] = [
      await serve(),
      await serve({}, { entry, worker: { durableObjects: {} } }),
    ];
    const got = collect(own(await joinRoom(server.url, "one", { id: "reader" })).onMessage);
    const call = async (more) =>
      (
        await fetch(`${theirs.url}/?${new URLSearchParams({ url: server.url, http, ...more })}`)
      ).text();
    expect(await Promise.all(range(4).map(() => call()))).toEqual(Array(4).fill("sent"));
    for (const _ of range(2)) expect(await call({ id: "backend" })).toBe("sent");
    expect(theirs.logs).toEqual([]);
    // Of two with one id the later replaces the earlier, unless that has finished.
    const rivals = await Promise.all(range(3).map(() => call({ id: "backend" })));
    expect(new Set([...rivals, "replaced"])).toEqual(new Set(["sent", "replaced"]));
    await expect.poll(() => got.length).toBeGreaterThanOrEqual(7);
    expect(got).toContain(http ? "http" : "websocket");
  },
);

test("values from another realm travel, and any typed array arrives as its bytes", async ({
  server,
  join,
}) => {
  const a = await join(server, "a");
  const got = collect(a.onMessage);
  const values = runInNewContext(
    "[Uint8Array.of(1).buffer, { list: [Uint8Array.of(2).buffer] }, Float32Array.of(1)]",
  );
  for (const value of values) a.send("a", value);
  await expect
    .poll(() => got)
    .toEqual([Uint8Array.of(1), { list: [Uint8Array.of(2)] }, Uint8Array.of(0, 0, 128, 63)]);
});
