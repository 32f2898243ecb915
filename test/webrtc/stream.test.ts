// The stream's promise, across backlogs, leaves and reloads.
import { buildSync } from "esbuild";
import { expect } from "vitest";
import { releasedPath } from "../released/index.ts";
import { range } from "../support/fixtures.ts";
import { enter, test } from "./pages.ts";

const numbers = (page) => expect.poll(() => page.evaluate(() => got.map(({ n }) => n)));
const send = (page, count, size) =>
  page.evaluate(
    ([count, size]) => {
      for (let n = 0; n < count; n++) tx.send({ n, padding: new Uint8Array(size) });
    },
    [count, size],
  );

function loadReleased(page) {
  const contents = 'export * from "./index.ts"; export * from "./webrtc/index.ts";';
  const stdin = { contents, resolveDir: releasedPath("0.1", "client") };
  const { outputFiles } = buildSync({ stdin, bundle: true, globalName: "lib", write: false });
  return page.addScriptTag({ content: outputFiles[0].text });
}

test("60 MB that were sent before the peer came all arrive", async ({ server, members, lobby }) => {
  const [a, b] = await members(server, ["a", "someone else"]);
  await a.evaluate(() => connect());
  await send(a, 60, 1e6);
  await a.evaluate(() => until(() => tx.bufferedAmount < 55e6));
  await enter(b, server.url, lobby, "b");
  await b.evaluate(() => connect());
  await numbers(b).toEqual(range(60));
  for (const page of [a, b]) expect(await page.evaluate(() => [gaps, errors])).toEqual([[], []]);
});

test("what a mesh has flushed arrives before its sender's leave", async ({ server, members }) => {
  const [a, b] = await members(server);
  await b.evaluate(() => {
    const mesh = lib.joinMesh(room, { maxDirect: 0 });
    window.got = collect(mesh.onMessage);
    mesh.onPeerLeave(() => got.push({ n: "left" }));
  });
  await a.evaluate(async () => {
    const mesh = lib.joinMesh(room, { maxDirect: 0 });
    window.tx = (await new Promise((met) => mesh.onPeerJoin((_, tx) => met([tx]))))[0];
  });
  await send(a, 100, 1e5);
  await a.evaluate(() => tx.flush().then(() => room.close()));
  await numbers(b).toEqual([...range(100), "left"]);
});

test("a message comes again, whole, to a peer that reloads in the middle of it", async ({
  server,
  members,
  lobby,
}) => {
  const pages = await members(server);
  const [a, b] = pages;
  await pages.all(() => connect() ?? until(() => tx.path === "direct"));
  await b.evaluate(() => {
    const { channel } = livePcs()[0];
    const { onmessage } = channel;
    window.chunks = 0;
    channel.onmessage = (event) => ++chunks < 100 && onmessage(event);
  });
  await send(a, 1, 20e6);
  await b.evaluate(() => until(() => chunks > 100));
  await b.reload();
  await enter(b, server.url, lobby, "b");
  await b.evaluate(() => connect());
  await expect
    .poll(() => b.evaluate(() => got.map(({ padding }) => padding.length)))
    .toEqual([20e6]);
});

test("successive connections' messages keep their order behind other mail", async ({
  server,
  members,
  lobby,
}) => {
  const [a, b] = await members(server, ["a", "someone else"]);
  await a.evaluate(async () => {
    for (let n = 0; n < 20; n++) await room.send("b", new Uint8Array(1e6));
    for (const n of [1, 2, 3, 4]) {
      window.tx?.close();
      connect();
      tx.send({ n });
    }
    await tx.flush();
  });
  await b.evaluate(
    async ([url, name]) => {
      window.room = await lib.joinRoom(url, name, { id: "b" });
      room.onMessage(() => {});
      connect();
      await until(() => tx.path === "direct");
    },
    [server.url, lobby],
  );
  await a.evaluate(() => tx.send({ n: 5 }));
  await numbers(b).toEqual([1, 2, 3, 4, 5]);
  expect(await b.evaluate(() => gaps)).toEqual([]);
});

test("a clean close and a new page repeat nothing", async ({ server, members, lobby }) => {
  const [a, b] = await members(server, ["a", "someone else"]);
  await a.evaluate(() => connect());
  await send(a, 200, 1e5);
  await a.evaluate(() => tx.flush());
  await enter(b, server.url, lobby, "b");
  await b.evaluate(async () => {
    connect();
    await until(() => got.length === 200);
    tx.close();
    room.close();
  });
  await a.evaluate(() => until(() => !room.peers.has("b")));
  await b.reload();
  await enter(b, server.url, lobby, "b");
  await b.evaluate(() => connect());
  await a.evaluate(() => tx.send({ n: "last" }));
  await numbers(b).toEqual(["last"]);
});

test.for(["a", "b"])(
  "a peer on the released version, as %s, talks with a new one",
  async (old, { server, members }) => {
    const pages = await members(server, ["a", "b"], (page, id) => id === old && loadReleased(page));
    await pages.all(async () => {
      connect();
      const sendSome = (first) => {
        for (let n = first; n < first + 100; n++)
          tx.send({ n, padding: new Uint8Array(n % 50 ? 1 : 1e6) });
      };
      sendSome(0);
      await until(() => tx.path === "direct");
      sendSome(100);
      window.tracks = collect(tx.onTrack);
      tx.addTrack((await camera()).getVideoTracks()[0]);
    });
    for (const page of pages) await numbers(page).toEqual(range(200));
    await expect
      .poll(() => pages.all(() => [tracks.length, gaps, errors, "replaceTrack" in tx]))
      .toEqual(["a", "b"].map((id) => [1, [], [], id !== old]));
  },
);
