// One script against each project's own server and against ours. All that differs is spelt out here.
import { expect } from "vitest";
import { range, test } from "../support/fixtures.ts";
import { openSocket } from "../support/sockets.ts";
import { startPeerServer, startTracker, startYWebrtc } from "./published/servers.ts";

const arrival = (line, count) =>
  expect.poll(() => line.frames.length).toBeGreaterThanOrEqual(count);

test("PeerJS", async ({ server, own }) => {
  async function play(base) {
    const open = async (query) =>
      own(await openSocket(`${base}/peerjs?key=peerjs&${query}&version=1.5.5`));
    const a = await open("id=a&token=1");
    await arrival(a, 1);
    const taken = await open("id=a&token=2");
    const nameless = await open("token=2");
    await Promise.all([taken.closed, nameless.closed]);
    for (const type of ["OFFER", "LEAVE", "CANDIDATE"])
      a.say({ type, dst: "b c", src: "forged", payload: { n: 1 } });
    for (const _ of range(2)) a.say({ type: "OFFER", dst: "nobody" });
    a.say({ type: "UNKNOWN", dst: "a" });
    a.say({ type: "ANSWER", dst: "a" });
    await arrival(a, 2);
    const b = await open("id=b c&token=3");
    for (const type of ["ANSWER", "EXPIRE", "LEAVE"]) b.say({ type, dst: "a", payload: "é" });
    await arrival(a, 6);
    b.close();
    await b.closed;

    const about = await fetch(`${base.replace("ws", "http")}/`);
    const again = await open("id=a&token=1");
    again.say({ type: "HEARTBEAT" });
    again.say({ type: "OFFER", dst: "a" });
    await expect.poll(() => again.of("OFFER")).toHaveLength(1);
    return {
      same: [a.frames, b.frames, taken.frames, await about.json()],
      nameless: nameless.frames,
      again: again.frames.map(({ type }) => type),
    };
  }
  const [theirs, ours] = await Promise.all(
    [own(await startPeerServer()).ws, `${server.ws}/peerjs/s`].map(play),
  );
  expect(ours.same).toEqual(theirs.same);
  expect(ours.same[0].at(-1)).toEqual({ type: "EXPIRE", src: "nobody", dst: "a" });
  for (const { nameless } of [theirs, ours])
    expect(nameless).toEqual([{ type: "ERROR", payload: { msg: expect.any(String) } }]);
  expect([theirs.again, ours.again.sort()]).toEqual([["OFFER"], ["HEARTBEAT", "OFFER", "OPEN"]]);
});

test("y-webrtc", async ({ server, own }) => {
  const long = "é".repeat(20_000);
  async function play(url) {
    const [a, b] = [own(await openSocket(url)), own(await openSocket(url))];
    const barrier = async (line) => {
      const topic = `barrier ${line.of("publish").length} ${line === a}`;
      line.say({ type: "subscribe", topics: [topic] });
      line.say({ type: "publish", topic });
      await expect.poll(() => line.frames.at(-1)?.topic).toBe(topic);
    };
    a.say({ type: "ping" });
    await arrival(a, 1);
    for (const topics of [["x", 7, "x", long, "__proto__"], [], undefined])
      a.say({ type: "subscribe", topics });
    await barrier(a);
    b.say({ type: "subscribe", topics: ["x"] });
    for (const topic of ["x", long, `${long}!`, "__proto__", "nobody", "", undefined]) {
      b.say({ type: "publish", topic, data: { from: "b" }, clients: 9, more: true });
    }
    b.say({ type: "unknown" });
    await barrier(b);
    a.say({ type: "unsubscribe", topics: ["x", "never"] });
    await barrier(a);
    b.say({ type: "publish", topic: "x", data: "c2VhbGVk" });
    await barrier(b);
    await barrier(a);
    return [a.frames, b.frames];
  }
  const [theirs, ours] = await Promise.all(
    [own(await startYWebrtc()).ws, `${server.ws}/y-webrtc/s`].map(play),
  );
  expect(ours).toEqual(theirs);
  expect(ours.map(({ length }) => length)).toEqual([7, 4]);
});

test("the tracker", async ({ server, own }) => {
  const id = (text) => text.padEnd(20, "\0\xff ");
  const info_hash = id("Swarm");
  async function play(url) {
    const lines = await Promise.all(range(3).map(async () => own(await openSocket(url))));
    const [a, b, c] = lines;
    async function ask(line, frame) {
      const count = line.frames.length;
      line.say({ action: "announce", info_hash, peer_id: id(`${lines.indexOf(line)}`), ...frame });
      await arrival(line, count + 1);
    }
    const offers = (count) =>
      range(count).map((n) => ({ offer_id: id(`o${n}`), offer: { type: "offer", sdp: `${n}` } }));
    await ask(a, { event: "started", left: 0, offers: offers(2) });
    await ask(b, { numwant: 9, offers: offers(3) });
    await arrival(a, 2);
    a.say({
      action: "announce",
      info_hash,
      peer_id: id("0"),
      to_peer_id: id("1"),
      offer_id: id("o0"),
      answer: { sdp: "a" },
    });
    await arrival(b, 2);
    await ask(c, { info_hash: id("swarm") });
    await ask(c, { info_hash: id("swarm"), offers: [{ offer: "with no offer_id" }] });
    await ask(b, { event: "completed" });
    await ask(c, { action: "scrape", info_hash: [info_hash, id("unknown")] });
    await ask(b, { event: "stopped" });
    await ask(c, { action: "scrape", info_hash });
    const same = lines.map(({ frames }) =>
      frames
        .splice(0)
        .map(({ interval, flags: _, ...frame }) => ({ ...frame, interval: typeof interval })),
    );
    await ask(c, { action: "scrape", info_hash: undefined });
    await ask(c, { peer_id: "short" });
    return {
      same,
      listed: Object.keys(c.frames[0].files).length,
      flags: c.frames[0].flags,
      refusal: Object.keys(c.frames[1]),
    };
  }
  const [theirs, ours] = await Promise.all(
    [own(await startTracker()).ws, `${server.ws}/tracker/s`].map(play),
  );
  expect(ours.same).toEqual(theirs.same);
  expect([theirs.listed > 0, ours.listed]).toEqual([true, 0]);
  expect([theirs.flags, ours.flags]).toEqual([{ min_request_interval: 600 }, undefined]);
  expect([theirs.refusal, ours.refusal]).toEqual([
    ["failure reason"],
    ["action", "info_hash", "failure reason"],
  ]);
});
