// One history of two `connectPeer`s, whose direct path and room both come and go.
import assert from "node:assert/strict";
import { joinRoom } from "../../client/index.ts";
import { connectPeer } from "../../client/webrtc/index.ts";
import { fakeRtc } from "./fake-rtc.ts";
import { inWorld } from "./history.ts";
import { Network } from "./network.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

const STEPS = 40;

async function play(world, server) {
  const rtc = fakeRtc(world);
  const options = { RTCPeerConnection: rtc.RTCPeerConnection, rtcConfig: { iceServers: [] } };
  const sent = [];
  const runs = [];
  let reloads = 0;
  let pathChanges = 0;

  async function start(id) {
    const network = new Network(world, server);
    const { WebSocket, fetch } = network;
    const run = { id, network, got: [], gaps: 0 };
    runs.push(run);
    joinRoom(newPageUrl(), "room", { id, WebSocket, fetch, timeoutMs: 1e9 }).then((room) => {
      run.room = room;
      run.tx = connectPeer(room, id === "a" ? "b" : "a", options);
      run.tx.onMessage(({ n }) => run.got.push(n));
      run.tx.onGap(() => run.gaps++);
      run.tx.onPath(() => pathChanges++);
      for (const source of [room, run.tx])
        source.onError((error) => run.crashed || world.faults.push(error));
    });
    await world.advance(60_000, () => run.tx);
    return run;
  }

  const ends = [await start("a"), await start("b")];
  const send = (run) => {
    const message = { n: sent.length, run };
    sent.push(message);
    run.tx.send({ n: message.n, padding: new Uint8Array(world.chance(0.03) ? 130_000 : 10) });
  };

  for (let step = 0; step < STEPS; step++) {
    const side = world.int(2);
    const run = ends[side];
    const pc = world.pick(rtc.live());
    const draw = world.int(100);
    if (draw < 55) {
      for (let count = world.int(5); count >= 0; count--) send(run);
    } else if (draw < 67 && pc) {
      // It loses what it has buffered, and each end finds out in its own time.
      pc.dead = pc.remote.dead = true;
      for (const end of [pc, pc.remote]) world.after(world.int(3000), () => end.become("failed"));
    } else if (draw < 75 && pc?.connectionState === "connected") {
      for (const end of [pc, pc.remote]) end.become("disconnected");
    } else if (draw < 80) {
      rtc.reachable = !rtc.reachable;
    } else if (draw < 90) {
      run.network.cut({ tellServer: world.chance(0.7) });
    } else if (draw < 94) {
      server.crash(world.int(3000));
    } else if (draw < 99) {
      server.hibernate();
    } else {
      reloads++;
      run.crashed = true;
      run.network.online = false;
      run.network.cut();
      run.room.close();
      ends[side] = await start(run.id);
    }
    await world.advance(world.int(world.pick([5, 100, 3000])));
  }

  rtc.reachable = true;
  for (const end of ends) send(end);
  const calm = () =>
    ends.every(
      ({ tx, got }, side) =>
        tx.path === "direct" && !tx.bufferedAmount && got.includes(sent.length - 1 - side),
    );
  await world.advance(300_000, calm);
  assert.deepEqual(world.faults, []);
  assert.ok(calm(), "the two ends did not drain onto a direct path");

  for (const reader of runs) {
    for (const writer of runs) {
      const got = reader.got.filter((n) => sent[n].run === writer);
      assert.ok(
        got.every((n, i) => !i || n > got[i - 1]),
        "a message came twice, or out of order",
      );
    }
  }
  const lost = sent.filter(({ n }) => !runs.some(({ got }) => got.includes(n)));
  const told = runs.some(({ gaps }) => gaps);
  if (!reloads) assert.deepEqual([lost, told], [[], false]);
  // What a crashed end had not yet handed over dies with it, like mail that was never stored.
  assert.ok(told || lost.every(({ run }) => run.crashed), "a message was lost in silence");
  return { peerMessages: sent.length - lost.length, pathChanges };
}

export const runPathHistory = (seed) =>
  inWorld(seed, async (world) => {
    const server = new SimulatedServer(world, {});
    try {
      return await play(world, server);
    } finally {
      server.close();
    }
  });
