// PeerJS, y-webrtc and the tracker on bare sockets: sleep, limits, tokens and silence.
import { expect } from "vitest";
import { createToken } from "../../client/token.ts";
import { inWorld } from "../simulation/history.ts";
import { SimulatedServer } from "../simulation/server.ts";
import { failureOf, range, SECRET, test } from "../support/fixtures.ts";
import { openSocket } from "../support/sockets.ts";

const id = (text) => `${text}`.padEnd(20, ".");
const announce = (peer, more) => ({
  action: "announce",
  info_hash: id("swarm"),
  peer_id: id(peer),
  ...more,
});
const offer = (n) => ({ offers: [{ offer_id: id(n), offer: "sdp" }] });
const peerPath = (space, peer) => `/peerjs/${space}/peerjs?key=peerjs&id=${peer}&token=${peer}`;

/** For each: how "b" joins a space, its heartbeat, and what "a" says that must reach it. */
const DIALECTS = {
  peerjs: {
    path: peerPath,
    heartbeat: { type: "HEARTBEAT" },
    message: (payload) => ({ type: "OFFER", dst: "b", payload }),
  },
  "y-webrtc": {
    path: (space) => `/y-webrtc/${space}`,
    join: [
      { type: "subscribe", topics: ["t"] },
      { type: "ping", barrier: true },
    ],
    heartbeat: { type: "ping" },
    message: (data) => ({ type: "publish", topic: "t", data }),
  },
  tracker: {
    path: (space) => `/tracker/${space}`,
    join: [announce("b")],
    message: (offer) => announce("a", { offers: [{ offer_id: id(1), offer }] }),
  },
};

async function listener(base, { path, join = [] }, space) {
  const line = await openSocket(base + path(space, "b"));
  for (const frame of join) line.say(frame);
  await expect.poll(() => line.frames.splice(0)).toHaveLength(1);
  return {
    ...line,
    heard: () => line.frames.map(({ payload, data, offer }) => payload ?? data ?? offer),
  };
}

test.for(Object.keys(DIALECTS))(
  "%s: a space sleeps through heartbeats, keeps its members, and meets no other",
  async (name, { server, own }) => {
    const dialect = DIALECTS[name];
    const [b, stranger] = [
      own(await listener(server.ws, dialect, "one")),
      own(await listener(server.ws, dialect, "two")),
    ];
    const a = own(await openSocket(server.ws + dialect.path("one", "a")));
    await server.evict(`${name}:one`);
    const { wakes } = await server.counters(`${name}:one`);
    if (dialect.heartbeat) {
      b.say(dialect.heartbeat);
      await expect.poll(() => b.frames.splice(0)).toHaveLength(1);
    }
    expect((await server.counters(`${name}:one`)).wakes).toBe(wakes);
    for (const rubbish of ["", "ping", "null", "[]", "{", Uint8Array.of(255, 0), '{"type":7}'])
      a.socket.send(rubbish);
    a.say(dialect.message("hello"));
    await expect.poll(b.heard).toEqual(["hello"]);
    expect([await server.counters(`${name}:one`), stranger.frames]).toMatchObject([
      { wakes: wakes + 1, rowsWritten: 0 },
      [],
    ]);
  },
);

test("a frame that is too large, too fast or read-only is refused in each client's own way", async ({
  serve,
  own,
}) => {
  const server = await serve({
    AUTH_SECRET: SECRET,
    MAX_MESSAGE_BYTES: 1000,
    SOCKET_FRAMES_PER_SECOND: 2,
    MAX_MEMBERS: 4,
  });
  const baseFor = async (claims) =>
    `${server.ws}/t/${await createToken(SECRET, { room: "*", ...claims })}`;
  const [base, viewer] = [await baseFor(), await baseFor({ readOnly: true, sub: "c" })];
  for (const [name, dialect] of Object.entries(DIALECTS)) {
    const b = own(await listener(base, dialect, "s"));
    const open = async (base, peer) => own(await openSocket(base + dialect.path("s", peer)));
    const lines = [await open(base, "a"), await open(viewer, "c"), await open(base, "d")];
    if (name === "peerjs") expect((await (await open(base, "e")).closed).reason).toBe("room_full");
    else expect((await failureOf(open(base, "e"))).message).toMatch("429");
    const [large, readOnly, fast] = lines;
    large.say(dialect.message("x".repeat(1000)));
    readOnly.say(dialect.message("from a viewer"));
    for (const _ of range(100)) fast.say({});
    fast.say(dialect.message("too fast"));
    const codes = ["too_large", "forbidden", "rate_limited"];
    for (const code of codes) {
      await expect
        .poll(() => server.logs.some((line) => line.includes(name) && line.includes(code)))
        .toBe(true);
    }
    if (name === "peerjs") {
      await Promise.all(lines.map(({ closed }) => closed));
      expect(lines.map(({ frames }) => frames.at(-1).payload.msg.split(":")[0])).toEqual(codes);
      continue;
    }
    large.socket.send("x".repeat(3_000_000));
    large.say(dialect.message("still here"));
    await expect.poll(b.heard).toEqual(["still here"]);
    expect(lines.map(({ socket }) => socket.readyState)).toEqual([1, 1, 1]);
    if (name === "tracker")
      await expect.poll(() => readOnly.frames[0]?.["failure reason"]).toMatch(/^forbidden/);
  }
});

test("PeerJS: peers are listed only if that is on, and a named token takes its own or an assigned id", async ({
  serve,
  own,
}) => {
  const server = await serve({ AUTH_SECRET: SECRET, PEERJS_LIST_PEERS: "on" });
  const prefix = `/t/${await createToken(SECRET, { room: "s", sub: "ann" })}`;
  const get = (path) => fetch(`${server.url}${prefix}/peerjs/s/peerjs/${path}?ts=1`);
  const assigned = await (await get("id")).text();
  const firsts = [];
  for (const peer of ["ann", assigned, "bo", crypto.randomUUID()]) {
    const line = own(await openSocket(server.ws + prefix + peerPath("s", peer)));
    await expect.poll(() => line.frames).toHaveLength(1);
    firsts.push(line.frames[0].type);
  }
  expect([firsts, await (await get("peers")).json()]).toEqual([
    ["OPEN", "OPEN", "ERROR", "ERROR"],
    ["ann", assigned],
  ]);
  await server.restart({});
  expect((await get("peers")).status).toBe(401);
});

/** A space under a simulated clock. */
const inSpace = (dialect, play) =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    async function open(params = null) {
      const frames = [];
      const socket = await server.room.connect({ dialect, params });
      socket.connect({ send: (text) => frames.push(JSON.parse(text)), close() {} });
      async function say(frame) {
        server.message(socket, JSON.stringify(frame));
        await world.advance(25);
      }
      return { socket, frames, say };
    }
    await play(open, world, server);
    server.storage.close();
  });

test("PeerJS: an id is held while its heartbeats come, and what waits is bounded", () =>
  inSpace("peerjs", async (open, world) => {
    const a = await open({ id: "a", token: "1" });
    await world.advance(80_000);
    a.socket.pingedAt = world.now;
    await world.advance(80_000);
    expect((await open({ id: "a", token: "2" })).frames[0].type).toBe("ID-TAKEN");
    await world.advance(11_000);
    const heir = await open({ id: "a", token: "2" });
    for (const _ of range(4))
      await heir.say({ type: "OFFER", dst: "b", payload: "x".repeat(600_000) });
    expect(heir.frames.map(({ type }) => type)).toEqual(["OPEN", "EXPIRE", "EXPIRE"]);
    await world.advance(4800);
    expect((await open({ id: "b", token: "1" })).frames).toHaveLength(3);
    await world.advance(10_000);
    expect(heir.frames).toHaveLength(3);
  }));

test("the tracker gives each offer to somebody new, and counts only the living", () =>
  inSpace("tracker", async (open, world, server) => {
    const others = await Promise.all(range(5).map(() => open()));
    for (const [n, other] of others.entries()) await other.say(announce(n));
    const offers = () => others.map(({ frames }) => frames.filter(({ offer }) => offer).length);
    const newcomer = await open();
    for (const _ of range(3)) await newcomer.say(announce("new", offer("repeated")));
    expect(offers().sort()).toEqual([0, 0, 0, 0, 3]);
    for (const n of range(5)) {
      server.hibernate();
      await newcomer.say(announce("new", offer(n)));
    }
    expect(offers().sort()).toEqual([1, 1, 1, 1, 4]);
    expect(newcomer.frames.map(({ interval }) => interval)).toEqual([...Array(7).fill(10), 30]);

    const returned = await open();
    await returned.say(announce(0));
    expect(returned.frames[0].incomplete).toBe(6);
    await world.advance(301_000);
    for (const peer of range(102)) await returned.say(announce(`many ${peer}`));
    expect(returned.frames.slice(-3)).toMatchObject([
      { incomplete: 100 },
      ...Array(2).fill({ "failure reason": expect.stringContaining("100") }),
    ]);
  }));
