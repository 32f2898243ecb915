// WebRTC on the simulated clock. That replaces the global timers, so no real socket belongs in this file.
import { expect, test } from "vitest";
import { joinRoom } from "../../client/index.ts";
import { currentIce } from "../../client/webrtc/ice.ts";
import {
  connectPeer,
  joinMesh,
  Link,
  rtcInitiator,
  rtcResponder,
} from "../../client/webrtc/index.ts";
import { MARKER_HEADER, PROTOCOL } from "../../protocol/frames.ts";
import { importReleased } from "../released/index.ts";
import { collect } from "../support/fixtures.ts";
import { fakeRtc } from "./fake-rtc.ts";
import { inWorld } from "./history.ts";
import { Network } from "./network.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl } from "./world.ts";

/** Runs `work` with a member for each id, the options for their connections, and a way to wait. */
const withRooms = (ids, work) =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    const rooms = [];
    for (const [i, id] of ids.entries()) {
      const { WebSocket, fetch } = new Network(world, server);
      joinRoom(newPageUrl(), "room", { id, WebSocket, fetch }).then((room) => rooms.push(room));
      await world.advance(10_000, () => rooms[i]);
    }
    const { RTCPeerConnection } = fakeRtc(world);
    await work(rooms, { RTCPeerConnection, rtcConfig: { iceServers: [] } }, () =>
      world.advance(9000),
    );
  });

test("closing the room reports what a direct path had not delivered", () =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const [tx] = [connectPeer(a, "b", options), connectPeer(b, "a", options)];
    const errors = collect(tx.onError);
    await settle();
    expect(tx.path).toBe("direct");
    tx.send("unconfirmed");
    a.close();
    expect(errors).toMatchObject([{ code: "closed" }]);
  }));

const released = await importReleased("0.1", "client/webrtc/index.ts");

test.for([
  ["today", connectPeer],
  ["released", released.connectPeer],
])("sending goes on after one end alone has doubted the direct path (%s)", ([, theirs]) =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const pcs = [];
    class Watched extends options.RTCPeerConnection {
      noted = pcs.push(this);
      restartIce = () => {};
    }
    const tx = connectPeer(a, "b", { ...options, RTCPeerConnection: Watched });
    const got = collect(theirs(b, "a", options).onMessage);
    await settle();
    for (const state of ["disconnected", "connected"]) {
      pcs[0].become(state);
      await Promise.resolve();
    }
    tx.send("after");
    await settle();
    expect([tx.path, got]).toEqual(["direct", ["after"]]);
  }),
);

test("a mesh whose listener has gone leaves messages to the next", () =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const [sender, first] = [joinMesh(a, options), joinMesh(b, options)];
    first.onMessage(() => {})();
    await settle();
    sender.broadcast("kept");
    await settle();
    first.close();
    const got = collect(joinMesh(b, options).onMessage);
    await settle();
    expect(got).toEqual(["kept"]);
  }));

test("a clean close repeats nothing, though the sender was offline all the while", () =>
  inWorld(1, async (world) => {
    const server = new SimulatedServer(world, {});
    async function open(id, peer, network = new Network(world, server)) {
      const joined = joinRoom(newPageUrl(), "room", {
        id,
        WebSocket: network.WebSocket,
        fetch: network.fetch,
      });
      await world.advance(1000);
      const room = await joined;
      const tx = connectPeer(room, peer);
      return { room, tx, network, got: collect(tx.onMessage) };
    }
    const a = await open("a", "b");
    a.tx.send("once");
    await world.advance(1000);
    a.network.online = false;
    a.network.cut();
    const visits = [];
    for (const _ of ["first", "second"]) {
      const { room, tx, got } = await open("b", "a");
      await world.advance(9000);
      tx.close();
      room.close();
      a.network.online = true;
      await world.advance(20_000);
      visits.push(got);
    }
    expect(visits).toEqual([["once"], []]);
  }));

test("a mesh reports the same", () =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const [mesh] = [joinMesh(a, options), joinMesh(b, options)];
    const errors = collect(mesh.onError);
    await settle();
    mesh.broadcast("unconfirmed");
    a.close();
    expect([errors, mesh.peers.size]).toMatchObject([[{ code: "closed" }], 0]);
  }));

test.for([false, true])("closing and opening again is no gap (peer listens late: %s)", (late) =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const [got, gaps] = [[], []];
    const listen = () => {
      const tx = connectPeer(b, "a", options);
      tx.onMessage((data) => got.push(data.length));
      tx.onGap((gap) => gaps.push(gap));
    };
    const first = connectPeer(a, "b", options);
    if (!late) listen();
    await settle();
    first.send(new Uint8Array(5e6));
    if (late) await settle();
    first.close();
    connectPeer(a, "b", options).send("new");
    await settle();
    if (late) listen();
    await settle();
    expect([got, gaps]).toEqual([[5e6, 3], []]);
  }),
);

test("a late candidate goes the way of its description: live at first, mail after a restart", () =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const sent = [];
    const { channel } = a;
    a.channel = (...args) => {
      const opened = channel(...args);
      const { send } = opened;
      opened.send = (frame, how) => {
        if (frame.signal) sent.push(`${frame.signal.type} ${how.live ? "live" : "mail"}`);
        return send(frame, how);
      };
      return opened;
    };
    let pc = null;
    class RTCPeerConnection extends options.RTCPeerConnection {
      constructor() {
        super();
        pc = this;
      }
    }
    // An offer of the follower's own would race with the opening of the channel.
    class Answering extends options.RTCPeerConnection {
      constructor() {
        super();
        Object.defineProperty(this, "onnegotiationneeded", { get: () => () => {}, set() {} });
      }
    }
    const tx = connectPeer(a, "b", { ...options, RTCPeerConnection });
    connectPeer(b, "a", { ...options, RTCPeerConnection: Answering });
    await settle();
    expect(tx.path).toBe("direct");
    sent.length = 0;

    const gather = () => pc.onicecandidate({ candidate: { candidate: "late" } });
    for (const step of [gather, pc.restartIce, gather]) {
      step();
      await settle();
    }
    expect(sent).toEqual(["ice live", "offer mail", "ice mail"]);
  }));

test("a peer without WebRTC takes no place in a mesh", () =>
  withRooms(["a", "b", "c"], async ([a, ...others], options, settle) => {
    joinMesh(a, { rtcConfig: options.rtcConfig });
    const [b] = others.map((room) => joinMesh(room, { ...options, maxDirect: 1 }));
    await settle();
    expect(b.peers.get("c").path).toBe("direct");
  }));

test("what closing handed to the mailbox does not come twice to the next connection", () =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const [one, two] = [connectPeer(a, "b", options), connectPeer(b, "a", options)];
    await settle();
    const got = [];
    // The sender closes before the confirmation is back, and the receiver before the mail has come.
    two.onMessage((data) => got.push(data) === 2 && [one.close(), two.close()]);
    for (const data of ["pay", "done"]) one.send(data);
    await settle();
    const again = connectPeer(b, "a", options);
    const gaps = collect(again.onGap);
    again.onMessage((data) => got.push(data));
    connectPeer(a, "b", options).send("new");
    await settle();
    expect([got, gaps]).toEqual([["pay", "done", "new"], []]);
  }));

test("a mesh keeps the messages of a peer who left before the app listened", () =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const [sender, reader] = [joinMesh(a, options), joinMesh(b, options)];
    await settle();
    sender.broadcast("early");
    await settle();
    a.close();
    await settle();
    const got = collect(reader.onMessage);
    await settle();
    expect([reader.peers.size, got]).toEqual([0, ["early"]]);
  }));

test("a place that one peer declines goes to another", () =>
  withRooms(["a", "b", "c", "d"], async (rooms, options, settle) => {
    const meshes = rooms.map((room) => joinMesh(room, { ...options, maxDirect: 1 }));
    await settle();
    const direct = ({ peers }) =>
      [...peers.values()].filter(({ path }) => path === "direct").length;
    expect(meshes.map(direct)).toEqual([1, 1, 1, 1]);
  }));

test("what is not a track is refused at the call, and spoils nothing", () =>
  withRooms(["a", "b"], async ([a, b], options, settle) => {
    const [tx] = [connectPeer(a, "b", options), connectPeer(b, "a", options)];
    for (const args of [
      [undefined, { getTracks() {} }],
      [{ kind: "video" }, "a stream"],
    ]) {
      expect(() => tx.addTrack(...args)).toThrow(expect.objectContaining({ code: "bad_value" }));
    }
    await settle();
    expect(tx.path).toBe("direct");
  }));

test("signaling may be as slow as timeoutMs allows", () =>
  inWorld(1, async (world) => {
    const listeners = [];
    const side = (own) => ({
      send: (signal) => world.after(20_000, () => listeners[1 - own](signal)),
      onMessage: (listener) => void listeners.push(listener),
    });
    const options = { RTCPeerConnection: fakeRtc(world).RTCPeerConnection, timeoutMs: Infinity };
    const opened = [];
    for (const [i, open] of [rtcInitiator, rtcResponder].entries()) {
      open(side(i), options).then((tx) => opened.push(tx));
    }
    await world.advance(45_000);
    expect(opened).toHaveLength(2);
  }));

test("an ICE list without its TURN servers does not displace their credentials", () =>
  inWorld(1, async (world) => {
    const [stun, turn] = [{ urls: "stun:s.example" }, { urls: "turn:t.example" }];
    const answers = [
      { iceServers: [turn], ttl: 100 },
      { iceServers: [stun], ttl: 60, warning: "The provider is down" },
    ];
    const headers = { [MARKER_HEADER]: PROTOCOL };
    const fetch = async () => new Response(JSON.stringify(answers.shift()), { headers });
    const service = { url: "http://127.0.0.1", options: { fetch } };
    await currentIce(service);
    await world.advance(51_000);
    expect((await currentIce(service)).iceServers).toEqual([stun, turn]);
  }));

test("Link writes its presence once a minute", async () => {
  const writes = await inWorld(1, async (world) => {
    const notes = [];
    const readWriteInterface = { read: () => null, write: (note) => void notes.push(note.at) };
    const link = new Link({
      readWriteInterface,
      priority: true,
      RTCPeerConnection: fakeRtc(world).RTCPeerConnection,
    });
    link.connect();
    await world.advance(150_000);
    link.disconnect();
    await world.advance(150_000);
    return notes.map((at) => at - notes[0]);
  });
  expect(writes).toEqual([0, 60_000, 120_000]);
});

test("a Link calls the callbacks among its options, and warns once that keys are ignored", () =>
  withRooms([], async (_, options, settle) => {
    const [slots, calls, warnings] = [[null, null], [], []];
    console.warn = (text) => warnings.push(text);
    const note = (name) => (value) => calls.push([name, value?.code ?? value]);
    let broken = true;
    const [ours, theirs] = [0, 1].map(
      (side) =>
        new Link({
          ...options,
          priority: !side,
          privateKey: "private",
          publicKey: "public",
          readWriteInterface: {
            read: async () => slots[1 - side],
            async write(value) {
              if (!side && broken) throw new Error("Not yet");
              slots[side] = value;
            },
          },
          ...(!side &&
            Object.fromEntries(
              ["onConnect", "onClose", "onError", "onMessage", "onPresenceUpdate"].map((name) => [
                name,
                note(name),
              ]),
            )),
        }),
    );
    for (const link of [ours, theirs]) link.connect();
    theirs.send("hello");
    await settle();
    broken = false;
    await settle();
    ours.disconnect();
    expect(Object.fromEntries(calls)).toStrictEqual({
      onError: "network",
      onPresenceUpdate: ours.lastSeen,
      onConnect: undefined,
      onMessage: "hello",
      onClose: "rtc_failed",
    });
    expect(warnings).toEqual([expect.stringMatching(/NOT encrypted.*secure/)]);
  }));

test("an idle connection has nothing buffered, beside a busy one", () =>
  withRooms(["a", "b"], async ([a], options, settle) => {
    const [busy, idle] = ["busy", "idle"].map((label) => a.channel("b", label));
    const peer = connectPeer(a, "b", options);
    await settle();
    busy.send(new Uint8Array(100_000));
    expect([busy.bufferedAmount > 100_000, idle.bufferedAmount, peer.bufferedAmount]).toEqual([
      true,
      0,
      0,
    ]);
  }));
