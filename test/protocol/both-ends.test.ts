// Whole frames, sound and not, into a real room and a real client.
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { joinRoom, SignalboxError } from "../../client/index.ts";
import { toBase64 } from "../../protocol/bytes.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { inWorld } from "../simulation/history.ts";
import { SimulatedServer } from "../simulation/server.ts";
import { batch } from "../support/sockets.ts";
import { damaged, framesOf, runs, timeout, value } from "./property.ts";

const id = fc.constantFrom("A", "B");
const twenty = id.map((letter) => letter.repeat(20));
const number = fc.oneof(fc.nat(5), fc.maxSafeNat());
const someBatch = fc.oneof(
  value.map((data) => batch(data)),
  damaged(value.map((data) => batch(data))),
);
const meta = value.map(encodeValue);
const inputs = (sound) =>
  fc.array(
    fc.oneof(
      { arbitrary: sound, weight: 6 },
      { arbitrary: damaged(sound), weight: 1 },
      { arbitrary: value.map(encodeValue), weight: 1 },
      { arbitrary: fc.uint8Array(), weight: 1 },
    ),
  );
const packets = (frames) => fc.array(frames, { maxLength: 3 }).map(encodeValue);

const json = (frame) => new TextEncoder().encode(JSON.stringify(frame));
const base64Of = (length) => fc.uint8Array({ minLength: length, maxLength: length }).map(toBase64);
// The simulated clock starts at this time.
const time = fc.nat(400_000).map((ms) => new Date(1_800_000_000_000 + ms).toISOString());
const dcpFrames = framesOf(["register", "request", "response", "heartbeat", "unregister"], {
  payload: framesOf(["any"], {
    version: fc.constant("1"),
    vault_id: fc.constant("A"),
    request_id: id,
    action_type: fc.constant("read"),
    encrypted_payload: id,
    expires_at: time,
    timestamp: time,
    public_key: base64Of(32),
    signing_public_key: base64Of(32),
    nonce: base64Of(32),
    signature: base64Of(64),
  }),
}).map(json);

const DIALECTS = {
  native: {
    params: (id) => ({ id, client: "one" }),
    input: packets(
      framesOf(
        [
          "send",
          "live",
          "ack",
          "mark",
          "meta",
          "lease",
          "sweep",
          "bye",
          "publish",
          "subscribe",
          "unsubscribe",
        ],
        {
          feed: fc.record({ label: id, user: id }, { requiredKeys: [] }),
          last: number,
          asOf: number,
          before: fc.option(fc.record({ life: fc.constant("new0"), seq: number })),
          to: id,
          n: number,
          prev: number,
          batch: someBatch,
          ranges: fc.array(fc.tuple(number, number)),
          tag: number,
          meta,
          ms: number,
        },
      ),
    ),
  },
  noisytransfer: {
    params: (side) => ({ side, mailbox: false }),
    input: framesOf(["hello", "send", "delivered", "offer", "telemetry"], {
      to: id,
      payload: fc.json(),
      upTo: number,
      deliveredUpTo: number,
    }).map(encodeValue),
  },
  topics: {
    params: () => null,
    input: framesOf(["subscribe", "unsubscribe", "publish"], {
      topic: id,
      payload: fc.jsonValue(),
    }).map(json),
  },
  uniwrtc: {
    params: () => ({}),
    input: framesOf(["set-id", "join", "leave", "offer", "ice-candidate", "chat", "list-rooms"], {
      customId: fc.string(),
      sessionId: id,
      targetId: id,
      text: fc.string(),
    }).map(json),
  },
  peerjs: {
    params: (id) => ({ id, token: "t" }),
    input: framesOf(["OFFER", "CANDIDATE", "LEAVE", "EXPIRE", "HEARTBEAT"], {
      dst: fc.constantFrom("A", "B", "absent"),
      payload: fc.jsonValue(),
    }).map(json),
  },
  "y-webrtc": {
    params: () => null,
    input: framesOf(["subscribe", "unsubscribe", "publish", "ping"], {
      topic: id,
      topics: fc.array(fc.oneof(id, fc.string({ maxLength: 60 }), fc.jsonValue())),
    }).map(json),
  },
  tracker: {
    params: () => null,
    input: framesOf(["any"], {
      action: fc.constantFrom("announce", "scrape"),
      info_hash: twenty,
      peer_id: twenty,
      to_peer_id: twenty,
      offer_id: twenty,
      event: fc.constantFrom("started", "completed", "stopped"),
      offers: fc.array(fc.record({ offer_id: twenty, offer: id })),
      answer: fc.option(id),
    }).map(json),
  },
  "dcp, as an agent": { params: () => ({ vault: "A", role: "agent" }), input: dcpFrames },
  "dcp, as a vault": { params: () => ({ vault: "A", role: "vault" }), input: dcpFrames },
};

test.for(Object.keys(DIALECTS))(
  "the %s dialect takes anything, with no fault and no harm to another socket",
  { timeout },
  (name) => {
    const { params, input } = DIALECTS[name];
    const [dialect] = name.split(",");
    const play = (frames) => async (world) => {
      const server = new SimulatedServer(world, {});
      const open = async (id) => {
        const connecting = server.room.connect({ dialect, params: params(id) });
        await world.advance(100);
        const socket = await connecting;
        socket.connect({ send() {}, close() {} });
        return socket;
      };
      const bystander = await open("B");
      let socket = await open("A");
      for (const frame of frames) {
        if (socket.closed) socket = await open("A");
        server.message(socket, frame);
        await world.advance(100);
        server.hibernate();
      }
      server.storage.close();
      expect([world.faults, bystander.closed]).toEqual([[], false]);
    };
    return fc.assert(
      fc.asyncProperty(inputs(input), (frames) => inWorld(1, play(frames))),
      runs(200),
    );
  },
);

test("the client takes anything, and gives only coded errors", { timeout }, () => {
  const types = [
    "mail",
    "live",
    "gap",
    "skip",
    "here",
    "left",
    "due",
    "stored",
    "refused",
    "space",
    "acked",
    "mark",
    "slow",
    "welcome",
  ];
  const frames = framesOf(types, {
    from: id,
    id,
    to: id,
    seq: number,
    n: number,
    first: number,
    last: number,
    batch: someBatch,
    meta,
    ms: number,
    grace: number,
  });
  const welcome = {
    type: "welcome",
    id: "A",
    life: "x",
    after: 0,
    peers: [],
    due: 1000,
    limits: { message: 99, meta: 99, batch: 99, frames: 99 },
    features: ["skip"],
  };
  const play = (input) => async (world) => {
    const sockets = [];
    class Socket {
      readyState = 1;
      constructor() {
        sockets.push(this);
        queueMicrotask(() => this.onmessage?.({ data: encodeValue([welcome]).buffer }));
      }
      send(data) {
        if (data !== "ping") decodeValue(data);
      }
      close() {}
    }
    const room = await joinRoom("http://test", "room", {
      WebSocket: Socket,
      fetch: () => Promise.reject(new Error()),
    });
    const errors = [];
    for (const subscribe of [room.onError, room.onDown]) subscribe((error) => errors.push(error));
    for (const subscribe of [room.onMessage, room.onPresence]) subscribe(() => {});
    for (const packet of input) {
      room.send("B", "x");
      sockets.at(-1).onmessage?.({ data: packet.slice().buffer });
      await world.advance(200);
    }
    room.close();
    expect([
      ...world.faults,
      ...errors.filter((error) => !(error instanceof SignalboxError)),
    ]).toEqual([]);
  };
  return fc.assert(
    fc.asyncProperty(inputs(packets(frames)), (input) => inWorld(1, play(input))),
    runs(200),
  );
});
