// The relays behind one interface, each through its own client with its default settings.
//
// `join(room, id, onData, greet)` gives `{ send, sendLive, broadcast, close }`. `send` and `sendLive`
// go to the member "1". With `greet` a first message is due at once, after `prepareGreeting(room, id)`.
import { fork } from "node:child_process";
import { once } from "node:events";
import { PartySocket } from "partysocket";
import { WebSocket } from "ws";
import * as today from "../client/index.ts";
import { importReleased, PREVIOUS, releasedPath } from "../test/released/index.ts";
import { startServer } from "../test/support/server.ts";
import { jetStream, mosquitto } from "./brokers.ts";

/** The others have one way to send: to everyone else in the room. */
const relayed = (send, close) => ({ send, sendLive: send, broadcast: send, close });

async function startProcess(file) {
  const child = fork(new URL(file, import.meta.url));
  const [port] = await once(child, "message");
  return { port, stop: () => child.kill() };
}

async function signalbox(entry = "worker/index.ts", client = today) {
  const server = await startServer({}, { entry });
  return { stop: server.dispose, ...signalboxAt(server, client) };
}

export function signalboxAt(server, client = today) {
  const { joinRoom } = client;
  return {
    async prepareGreeting(name, id) {
      const room = await joinRoom(server.url, name);
      await room.send(id, "hello");
      room.close();
    },
    async joinFeed(name, id, onData) {
      const room = await joinRoom(server.url, name, { id });
      const feed = client.openFeed(room);
      if (id !== "0") feed.subscribe(onData);
      await feed.history();
      return { broadcast: feed.publish, close: () => room.flush().then(room.close) };
    },
    async join(name, id, onData) {
      const room = await joinRoom(server.url, name, { id });
      room.onMessage(onData);
      return {
        send: (data) => room.send("1", data),
        sendLive: (data) => room.send("1", data, { live: true }),
        broadcast: room.broadcast,
        close: () => room.flush().then(room.close),
      };
    },
  };
}

/** A Worker whose object `Relay` is reached through PartySocket. */
export const startRelayObject = (entry, host) =>
  startServer(
    {},
    {
      entry,
      host,
      worker: {
        durableObjects: { Relay: { className: "Relay", useSQLite: true } },
        // Our wrangler.toml sets this. PartyServer's docs do not mention it, and it helps that as much.
        compatibilityFlags: ["no_web_socket_compression"],
      },
    },
  );

async function relayObject(entry) {
  const server = await startRelayObject(entry);
  return { stop: server.dispose, ...relayObjectAt(server) };
}

export function relayObjectAt(server) {
  const { host } = new URL(server.url);
  return {
    async join(room, id, onData, greet) {
      const socket = new PartySocket({
        host,
        protocol: "ws",
        party: "relay",
        room,
        id,
        query: greet && { greet },
      });
      socket.binaryType = "arraybuffer";
      socket.onmessage = ({ data }) =>
        onData(typeof data === "string" ? data : new Uint8Array(data));
      await once(socket, "open");
      return relayed(
        (data) => socket.send(data),
        () => socket.close(),
      );
    },
  };
}

async function plainWs() {
  const { port, stop } = await startProcess("servers/ws.ts");
  return {
    stop,
    async join(room, _id, onData, greet) {
      const socket = new WebSocket(`ws://127.0.0.1:${port}/${room}${greet ? "?greet" : ""}`);
      socket.on("message", (data, binary) => onData(binary ? data : data.toString()));
      await once(socket, "open");
      return relayed(
        (data) => socket.send(data),
        () => socket.close(),
      );
    },
  };
}

export const PARTY = "bench/servers/party.ts";
const BARE = "bench/servers/bare.ts";
const SYNCED = "synced to disk";

/**
 * `share` shortens the bursts of a slow relay, so that each run lasts about as long. `done` is what
 * it has done with a durable message by the time that it confirms it or passes it on.
 */
export const CONTENDERS = [
  { name: "Signalbox", start: signalbox, share: 1, done: SYNCED, frame: "a batch" },
  { name: "PartyServer, tuned", start: () => relayObject(PARTY), share: 0.2 },
  { name: "ws", start: plainWs, share: 1 },
  { name: "JetStream", start: jetStream, share: 0.1, done: "written, not synced" },
  { name: "Mosquitto", start: mosquitto, share: 0.2, done: "kept in memory" },
  { name: "Bare object", start: () => relayObject(BARE), share: 0.05, done: SYNCED },
].map((contender) => ({ done: "nothing", frame: "a message", ...contender }));

/** For `--released`: today's client and server beside the previous release's, and the bare object. */
export const VERSIONS = [
  CONTENDERS[0],
  {
    ...CONTENDERS[0],
    name: `Signalbox ${PREVIOUS}`,
    start: async () =>
      signalbox(
        releasedPath(PREVIOUS, "worker/index.ts"),
        await importReleased(PREVIOUS, "client/index.ts"),
      ),
  },
  CONTENDERS.at(-1),
];
