import { expect } from "vitest";
import { startCoturn } from "../support/coturn.ts";
import { range } from "../support/fixtures.ts";
import { enter, test } from "./pages.ts";

const both = (value) => [value, value];
const onPath = (pages, path) => expect.poll(() => pages.all(() => tx.path)).toEqual(both(path));
const wholeOnBothSides = (pages) =>
  expect.poll(() => pages.all(() => [got, gaps, errors])).toEqual(both([range(1000), [], []]));

test("both connect at once, and 1,000 messages each way arrive while the path goes direct", async ({
  server,
  members,
}) => {
  const pages = await members(server);
  await pages.all(async () => {
    connect();
    let n = 0;
    while (n < 500) tx.send(n++);
    await new Promise((resolve) => tx.onPath(resolve));
    while (n < 1000) tx.send(n++);
    await lib.flush(tx);
  });
  await wholeOnBothSides(pages);
  expect(await pages.all(() => [paths, livePcs().length, tx.bufferedAmount])).toEqual(
    both([["direct"], 1, 0]),
  );
  expect(await pages[0].evaluate(() => tx.stats())).toMatchObject({
    path: "direct",
    roundTripMs: expect.any(Number),
    localCandidate: expect.stringMatching(/host|prflx/),
    reason: undefined,
  });
});

test("with no possible path the mailbox carries everything, and the app can see why", async ({
  server,
  members,
}) => {
  const pages = await members(server);
  await pages.all(() => {
    connect({ rtcConfig: { iceServers: [], iceTransportPolicy: "relay" } });
    window.datagrams = collect(tx.onDatagram);
    for (let n = 0; n < 1000; n++) tx.send(n);
    return tx.flush();
  });
  await wholeOnBothSides(pages);
  await expect
    .poll(() => pages.all(() => tx.stats()))
    .toMatchObject(
      both({
        path: "mailbox",
        roundTripMs: expect.any(Number),
        reason: expect.stringContaining("no TURN server"),
      }),
    );
  await pages.all(() => tx.sendDatagram({ x: 1 }));
  await expect.poll(() => pages.all(() => datagrams)).toEqual(both([{ x: 1 }]));
});

test("1,000 messages each way arrive while the direct path is killed again and again", async ({
  server,
  members,
}) => {
  const pages = await members(server);
  await pages.all(() => connect());
  for (const round of range(10)) {
    await onPath(pages, "direct");
    await pages.all(
      async ([round, killer]) => {
        const { channel } = livePcs()[0] ?? {};
        for (let n = round * 100; n < round * 100 + 100; n++) {
          // From here on the channel loses what it is given, as one that is dying does.
          if (n % 100 === 50 && room.id === killer) channel.send = () => {};
          tx.send(n);
        }
        if (room.id !== killer) return;
        const fallen = new Promise((resolve) => tx.onPath(resolve));
        channel.close();
        await fallen;
      },
      [round, "ab"[round % 2]],
    );
  }
  await wholeOnBothSides(pages);
  await onPath(pages, "direct");
  expect((await pages[0].evaluate(() => paths)).length).toBeGreaterThanOrEqual(21);
});

test("a broken connection is mended by an ICE restart", async ({ server, members }) => {
  const pages = await members(server);
  await pages.all(() => connect());
  await onPath(pages, "direct");
  const ufrag = () => pages.all(() => /ice-ufrag:(\S+)/.exec(livePcs()[0].localDescription.sdp)[1]);
  const before = await ufrag();
  await pages[0].evaluate(() => {
    const [pc] = livePcs();
    Object.defineProperty(pc, "connectionState", { value: "disconnected", configurable: true });
    pc.dispatchEvent(new Event("connectionstatechange"));
  });
  await expect
    .poll(async () => (await ufrag()).filter((value) => before.includes(value)))
    .toEqual([]);
  await pages[0].evaluate(() => {
    const [pc] = livePcs();
    delete pc.connectionState;
    pc.dispatchEvent(new Event("connectionstatechange"));
  });
  await expect
    .poll(() => pages[0].evaluate(() => [paths, pcs.length]))
    .toEqual([["direct", "mailbox", "direct"], 1]);
});

test.for([
  ["direct", [256 * 1024 + 1, 10_000_000, 64 << 20]],
  ["mailbox", [256 * 1024 + 1, 40_000_000]],
])("large messages arrive intact (%s)", async ([path, sizes], { server, members }) => {
  const pages = await members(server);
  await pages.all((blocked) => Object.assign(window, { blocked }).connect(), path === "mailbox");
  await onPath(pages, path);
  const [refusal, buffered, after] = await pages[0].evaluate(async (sizes) => {
    const refusal = await Promise.try(() => tx.send(new Uint8Array(66 << 20))).catch(
      (error) => error.code,
    );
    for (const size of sizes) tx.send(new Uint8Array(size).map((_, i) => i % 251));
    tx.send("small");
    const buffered = tx.bufferedAmount;
    await lib.flush(tx, { timeout: 80_000 });
    return [refusal, buffered, tx.bufferedAmount];
  }, sizes);
  expect([refusal, buffered > sizes.at(-1), after]).toEqual(["too_large", true, 0]);
  await expect.poll(() => pages[1].evaluate(() => got.at(-1) === "small")).toBe(true);
  expect(
    await pages[1].evaluate(() =>
      got.slice(0, -1).map((bytes) => bytes.every((byte, i) => byte === i % 251) && bytes.length),
    ),
  ).toEqual(sizes);
});

test("leaving and rejoining 200 times ends connected, with one peer connection", async ({
  server,
  members,
  lobby,
}) => {
  const pages = await members(server);
  await pages.all(() => connect());
  const most = await pages[0].evaluate(
    async ([url, name]) => {
      let most = 0;
      for (let n = 0; n < 200; n++) {
        // Some get as far as a direct path, and some are cut short at once.
        if (n % 20 === 0 && tx.path === "mailbox")
          await new Promise((resolve) => tx.onPath(resolve));
        tx.close();
        room.close();
        window.room = await lib.joinRoom(url, name, { id: "a" });
        connect();
        most = Math.max(most, livePcs().length);
      }
      tx.send("at last");
      return most;
    },
    [server.url, lobby],
  );
  await onPath(pages, "direct");
  await expect.poll(() => pages[1].evaluate(() => [got, gaps])).toEqual([["at last"], []]);
  expect([most <= 1, await pages.all(() => livePcs().length)]).toEqual([true, both(1)]);
});

test("a peer that reloads is met again, and the app is told", async ({
  server,
  members,
  lobby,
}) => {
  const pages = await members(server);
  await pages.all(() => connect());
  await onPath(pages, "direct");
  await pages[1].reload();
  await pages[0].evaluate(() => tx.send("while it was away"));
  await enter(pages[1], server.url, lobby, "b");
  await pages[1].evaluate(() => connect());
  await expect
    .poll(() => pages.all(() => [got, gaps.length, tx.path]))
    .toEqual([
      [[], 1, "direct"],
      [["while it was away"], 0, "direct"],
    ]);
});

test("what is sent to an absent peer outlives its sender", async ({ server, members }) => {
  const [a] = await members(server, ["a"]);
  await a.evaluate(async () => {
    connect();
    tx.send(new Uint8Array(200_000));
    await tx.flush();
  });
  await a.close();
  const [b] = await members(server, ["b"]);
  await b.evaluate(() => connect());
  await expect.poll(() => b.evaluate(() => got.map(({ length }) => length))).toEqual([200_000]);
  expect((await b.evaluate(() => tx.stats())).reason).toBe("The peer is not in the room");
});

test("a direct channel, datagrams too, keeps working while the server is down", async ({
  serve,
  members,
}) => {
  const server = await serve();
  const pages = await members(server);
  await pages.all(() => connect());
  await onPath(pages, "direct");
  await pages.all(
    () =>
      Object.assign(window, { datagrams: collect(tx.onDatagram), downs: collect(tx.onDown) }) && 0,
  );
  await server.stop();
  await expect.poll(() => pages.all(() => room.isConnected)).toEqual(both(false));
  await pages.all(() => {
    for (let n = 0; n < 1000; n++) tx.send(n);
    return tx.flush();
  });
  await wholeOnBothSides(pages);
  await expect
    .poll(() => pages.all(() => tx.sendDatagram("d") ?? [datagrams[0], downs]))
    .toEqual(both(["d", []]));
});

test("relay-only ICE connects through coturn with credentials from /v1/ice, and renews them", async ({
  serve,
  members,
  own,
}) => {
  const coturn = own(await startCoturn("turn-secret"));
  const pages = await members(
    await serve({ TURN_URLS: coturn.url, TURN_SECRET: "turn-secret", TURN_TTL_SECONDS: 20 }),
  );
  await pages.all(() => connect({ rtcConfig: { iceTransportPolicy: "relay" } }));
  await onPath(pages, "turn");
  await pages.all(() => tx.send(room.id));
  await expect.poll(() => pages.all(() => got)).toEqual([["b"], ["a"]]);
  expect(await pages[0].evaluate(() => tx.stats())).toMatchObject({ localCandidate: "relay" });
  const username = () =>
    pages[0].evaluate(() => livePcs()[0].getConfiguration().iceServers[0].username);
  const first = await username();
  await expect.poll(username).not.toBe(first);
});

test("video is added from both sides at once, returns after a reconnection, and is removed", async ({
  server,
  members,
}) => {
  const pages = await members(server);
  await pages.all(async () => {
    connect();
    window.camera = await navigator.mediaDevices.getUserMedia({
      video: { width: 160, height: 120 },
    });
    window.videos = new Map();
    window.seen = 0;
    tx.onTrack((track, [stream]) => {
      seen++;
      videos.set(
        track,
        Object.assign(document.createElement("video"), {
          srcObject: stream,
          muted: true,
          autoplay: true,
        }),
      );
    });
    tx.onTrackRemoved((track) => videos.delete(track));
  });
  const playing = () =>
    pages.all(() => [seen, [...videos.values()].map((video) => video.videoWidth > 0)]);
  await onPath(pages, "direct");
  await pages.all(() => tx.addTrack(camera.getTracks()[0], camera));
  await expect.poll(playing).toEqual(both([1, [true]]));
  expect(await pages.all(() => pcs.length)).toEqual(both(1));
  await pages[1].evaluate(() => livePcs()[0].channel.close());
  await expect
    .poll(async () => (await playing()).map(([seen, videos]) => [seen > 1, videos]))
    .toEqual(both([true, [true]]));
  await pages.all(() => tx.removeTrack(camera.getTracks()[0]));
  await expect.poll(() => pages.all(() => videos.size)).toEqual(both(0));
});

test("a mesh of five connects, follows presence, and keeps the rest on the mailbox", async ({
  server,
  members,
}) => {
  const ids = ["a", "b", "c", "d", "e"];
  const pages = await members(server, ids);
  await pages.all(() => {
    window.mesh = lib.joinMesh(room, { maxDirect: room.id === "e" ? 1 : undefined });
    window.got = [];
    mesh.onMessage((data, { from }) => got.push(`${from} ${data}`));
    [window.joins, window.leaves] = [mesh.onPeerJoin, mesh.onPeerLeave].map(collect);
    window.directPeers = () =>
      [...mesh.peers].filter(([, tx]) => tx.path === "direct").map(([id]) => id);
  });
  await expect
    .poll(async () => (await pages.all(() => directPeers().length)).sort())
    .toEqual([1, 3, 3, 3, 4]);
  await pages.all(() => mesh.broadcast("all"));
  await pages[4].evaluate(() => mesh.send("a", "only"));
  const others = (id) => ids.filter((other) => other !== id);
  await expect
    .poll(() => pages.all(() => got.sort()))
    .toEqual(
      ids.map((id) => [
        ...others(id).map((from) => `${from} all`),
        ...(id === "a" ? ["e only"] : []),
      ]),
    );
  expect(await pages.all(() => joins.sort())).toEqual(ids.map(others));

  const [favourite] = await pages[4].evaluate(() => directPeers());
  await pages[ids.indexOf(favourite)].evaluate(() => room.close());
  await expect
    .poll(() => pages[4].evaluate(() => [leaves, mesh.peers.size, directPeers().length]))
    .toEqual([[favourite], 3, 1]);
});
