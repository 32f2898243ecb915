// One history of two members whose direct path, room, connections and pages all come and go.
import * as core from "../../client/index.ts";
import * as webrtc from "../../client/webrtc/index.ts";
import { fakeRtc } from "./fake-rtc.ts";
import { inWorld } from "./history.ts";
import { PeerEnd } from "./peer-end.ts";
import { SimulatedServer } from "./server.ts";

const STEPS = 30;
const OVERTAKING_MS = 50;

/** Faults that may cost an acknowledgement, or a message that was not flushed. */
const ROUGH = {
  "the direct path dies"({ world }, _end, pc) {
    if (!pc) return;
    // It loses what it has buffered, and each end finds out in its own time.
    pc.dead = pc.remote.dead = true;
    for (const end of [pc, pc.remote]) world.after(world.int(3000), () => end.become("failed"));
  },
  "the direct path falters"(_history, _end, pc) {
    if (pc?.connectionState === "connected")
      for (const end of [pc, pc.remote]) end.become("disconnected");
  },
  "one end alone doubts the direct path"({ world }, _end, pc) {
    if (pc?.connectionState !== "connected") return;
    pc.become("disconnected");
    world.after(
      world.int(1000),
      () => !pc.dead && pc.connectionState === "disconnected" && pc.become("connected"),
    );
  },
  "a channel refuses a message": (_history, _end, pc) => pc && Object.assign(pc, { refuses: true }),
  "the room's link is cut": ({ world }, end) => end.network.cut({ tellServer: world.chance(0.7) }),
  "the server crashes": ({ world, server }) => server.crash(world.int(3000)),
};

class PathHistory {
  sent = [];
  runs = [];
  pathChanges = 0;
  /** What has happened so far, such as "rough", "crash", "reopen" and "unflushed close". */
  kinds = new Set();

  constructor(world, lib) {
    Object.assign(this, {
      world,
      lib,
      server: new SimulatedServer(world, {}),
      rtc: fakeRtc(world),
    });
    this.options = { RTCPeerConnection: this.rtc.RTCPeerConnection, rtcConfig: { iceServers: [] } };
    this.mesh = world.chance(0.3);
    this.rtc.inflation = world.pick([1, 30]);
    this.rtc.reachable = world.chance(0.7);
    /** How likely each kind is. Many histories lack some, so that more can be asked of them. */
    this.weights = {
      rough: world.pick([0, 25]),
      crash: world.pick([0, 0, 5]),
      reopen: world.pick([0, 8]),
      leave: world.pick([0, 8]),
    };
  }

  latest = (id) => this.runs.findLast((run) => run.id === id);

  async start(id, page) {
    // A new page takes a moment to load.
    if (!page) await this.world.advance(500);
    const run = new PeerEnd(this, id, page);
    this.runs.push(run);
    await this.world.advance(60_000, () => run.source);
  }

  send(run, count = 1 + this.world.int(5)) {
    const { world, sent } = this;
    const { tx } = run;
    if (!tx) return;
    const first = sent.length;
    while (sent.length < first + count) {
      const size = world.chance(0.06) ? world.pick([130_000, 700_000]) : 10;
      tx.send({ n: sent.length, padding: new Uint8Array(size) });
      sent.push({ n: sent.length, run, large: size > 10 });
    }
    const messages = sent.slice(first);
    run.flushed = false;
    const flushed = tx.flush();
    run.flushing = flushed;
    flushed.then(
      () => {
        run.flushed = run.flushing === flushed;
        for (const message of messages) message.flushed = !run.ended;
      },
      () => {},
    );
  }

  async leave(run) {
    const { world } = this;
    if (run.flushing && world.chance(0.8)) await world.advance(20_000, () => run.flushed);
    if (run.flushing && !run.flushed) this.kinds.add("unflushed close");
    if (!run.listening) this.kinds.add("deaf end");
    run.close();
    // A large message that is still on its way to the peer is a backlog, behind which the goodbye waits.
    const peers = this.runs.filter(({ id }) => id === run.peer);
    const isOnItsWay = ({ n }) => !peers.some(({ got }) => got.includes(n));
    if (this.sent.some((each) => each.run === run && each.large && isOnItsWay(each)))
      run.overtakenAfter = world.now - OVERTAKING_MS;
    if (world.chance(0.5)) return;
    if (!world.chance(0.5)) return this.start(run.id);
    // A join that follows at once may overtake the last acknowledgement.
    run.overtakenAfter = world.now - OVERTAKING_MS;
    await this.start(run.id, run.page);
  }

  async step() {
    const { world, rtc, weights, kinds } = this;
    const run = this.latest(world.pick(["a", "b"]));
    if (run.ended) return world.chance(0.3) && this.start(run.id);
    const actions = [
      [50, () => this.send(run)],
      [4, () => run.listen()],
      [
        4,
        () => {
          kinds.add("backlog");
          run.room.send(run.peer, new Uint8Array(500_000));
        },
      ],
      [4, () => Object.assign(rtc, { reachable: !rtc.reachable })],
      [3, () => this.server.hibernate()],
      [
        weights.rough,
        () =>
          kinds.add("rough") && world.pick(Object.values(ROUGH))(this, run, world.pick(rtc.live())),
      ],
      [weights.leave, () => kinds.add("leave") && this.leave(run)],
      [
        weights.reopen,
        () => {
          kinds.add("reopen");
          if (!run.listening) kinds.add("deaf end");
          run.source.close();
          run.open();
        },
      ],
      [
        weights.crash,
        () => {
          kinds.add("crash");
          if (!run.listening) kinds.add("deaf end");
          run.crash();
          return this.start(run.id);
        },
      ],
    ];
    let draw = world.random() * actions.reduce((sum, [weight]) => sum + weight, 0);
    for (const [weight, action] of actions) {
      draw -= weight;
      if (draw < 0) return action();
    }
  }

  async drain() {
    const { world } = this;
    this.rtc.reachable = true;
    for (const id of ["a", "b"]) if (this.latest(id).ended) await this.start(id);
    const ends = ["a", "b"].map(this.latest);
    for (const end of ends) end.listen();
    await world.advance(15_000);
    await world.advance(200_000, () => ends.every(({ tx }) => tx));
    for (const end of ends) this.send(end, 1);
    const calm = () =>
      ends.every(
        ({ tx, got }, side) =>
          tx?.path === "direct" && !tx.bufferedAmount && got.includes(this.sent.length - 1 - side),
      );
    await world.advance(300_000, calm);
    await world.advance(20_000);
    return calm();
  }

  complaints(drained) {
    const { runs, sent, kinds } = this;
    const found = new Set(this.world.faults.map((fault) => `${fault?.message ?? fault}`));
    const complain = (holds, text) => holds || found.add(text);
    const had = (...names) => names.some((name) => kinds.has(name));
    complain(drained, "the two ends stalled");

    for (const id of ["a", "b"]) {
      const own = runs.filter((run) => run.id === id);
      const told = own.some(({ gaps }) => gaps);
      for (const [i, run] of own.entries()) {
        complain(
          run.got.every((n, at) => !at || n > run.got[at - 1]),
          "a message came twice, or out of order",
        );
        // Not promised: no repeat in a new page, after its predecessor's acknowledgement was lost, or slow.
        const certain = ({ ended, page }) =>
          ended === "closed" &&
          (page === run.page || !had("rough", "crash", "reopen", "unflushed close", "backlog"));
        const before = own
          .slice(0, i)
          .filter(certain)
          .flatMap(({ got, gotAt, page, overtakenAfter = Infinity }) =>
            got.filter((n) => page === run.page || gotAt[n] < overtakenAfter),
          );
        complain(
          !run.got.some((n) => before.includes(n)),
          "a message came again after a clean close",
        );
      }
      const lost = sent.filter(
        ({ n, run }) => run.id !== id && !own.some(({ got }) => got.includes(n)),
      );
      // Not promised: what an end had taken, with no listener, when both it and its peer ended.
      const excused = told || (had("deaf end") && had("crash", "rough", "leave"));
      complain(
        excused || !lost.some(({ flushed }) => flushed),
        "a flushed message was lost in silence",
      );
      const senderStayed = ({ run }) => !run.ended && !this.mesh && !had("reopen");
      // Not promised: more than a gap, for a large message whose reader was deaf or crashed while its sender was cut off.
      const mayBeGap = ({ large }) => large && told && had("rough") && had("deaf end", "crash");
      complain(
        !lost.some((each) => senderStayed(each) && !mayBeGap(each)),
        "a message was lost though its sender stayed",
      );
      if (!had("crash", "leave") && !(this.mesh && had("rough")) && !(told && had("reopen")))
        complain(!lost.length, "a message was lost with no page closed");
      if (!had("crash", "leave", "rough", "reopen")) complain(!told, "a gap, with no cause");
    }
    return [...found];
  }
}

/** `lib` is today's, unless a test wants to see what the history finds in another version. */
export const runPathHistory = (seed, lib = { ...core, ...webrtc }) =>
  inWorld(seed, async (world) => {
    const history = new PathHistory(world, lib);
    try {
      for (const id of ["a", "b"]) await history.start(id);
      if (world.chance(0.3)) history.latest("b").close();
      for (let step = 0; step < STEPS; step++) {
        await history.step();
        await world.advance(world.int(world.pick([5, 100, 3000])));
      }
      const complaints = history.complaints(await history.drain());
      const kinds = [history.mesh ? "mesh" : "pair", ...[...history.kinds].sort()];
      if (complaints.length) throw new Error(`${complaints.join("; ")} (${kinds.join(", ")})`);
      const peerMessages = history.runs.reduce((sum, { got }) => sum + got.length, 0);
      return { peerMessages, pathChanges: history.pathChanges };
    } finally {
      history.server.storage.close();
    }
  });
