import { SignalboxError } from "../../protocol/errors.ts";
import {
  addAndReplay,
  errorChannel,
  Listeners,
  reported,
  type Subscribe,
  type Unsubscribe,
} from "../events.ts";
import { Incoming } from "../incoming.ts";
import type { Data, Room } from "../room/types.ts";
import { sendAfterClose } from "../tx.ts";
import { MeshStreams, type StreamInfo } from "./mesh-streams.ts";
import { labelOf, type OpenPeer, openPeer } from "./peer.ts";
import { Places } from "./places.ts";
import { eventsOf, onUnclaimed } from "./room-events.ts";
import { MAX_MESSAGE_BYTES } from "./stream/frames.ts";
import type { PeerOptions, PeerTx } from "./types.ts";

export interface MeshOptions extends PeerOptions {
  /** How many peers get a peer connection. The rest stay on the mailbox. 16 by default. */
  maxDirect?: number | undefined;
}

type Sender = { from: string; user?: string | undefined };

export interface Mesh<Message = Data> {
  /** A connection to each member who is here now. */
  readonly peers: ReadonlyMap<string, PeerTx<Message>>;
  /** Throws `not_found` for a member who is not here. */
  send(peerId: string, data: Message): void;
  broadcast(data: Message): void;
  onMessage: Subscribe<[data: Message, info: Sender]>;
  /** A new listener also hears of the peers who are here already. */
  onPeerJoin: Subscribe<[peerId: string, tx: PeerTx<Message>]>;
  /** After all that the peer had sent has come. */
  onPeerLeave: Subscribe<[peerId: string]>;
  /** Sends the stream's tracks to those who are here, and to those who come later. */
  addStream(stream: MediaStream, meta?: unknown): void;
  removeStream(stream: MediaStream): void;
  /** Swaps a track of a stream that was added, with no renegotiation. */
  replaceTrack(track: MediaStreamTrack, newTrack: MediaStreamTrack): Promise<void>;
  /** A new listener also hears of the streams that are here already. */
  onStream: Subscribe<[stream: MediaStream, info: StreamInfo]>;
  /** It was removed, its peer left, or the connection broke. After a break a new stream follows. */
  onStreamRemoved: Subscribe<[stream: MediaStream, info: StreamInfo]>;
  /** The errors of all the connections, `gap` among them. */
  onError: Subscribe<[error: SignalboxError]>;
  close(): void;
}

/** A `connectPeer` to each member of the room, as they come and go. */
export function joinMesh<Message = Data>(room: Room, options: MeshOptions = {}): Mesh<Message> {
  const peerOptions = { ...options, label: `mesh ${options.label ?? ""}` };
  const [onError, report] = errorChannel();
  const messages = new Incoming<[Data, Sender]>(report);
  const joins = new Listeners<[string, PeerTx]>(report);
  const leaves = new Listeners<[string]>(report);
  const streams = new MeshStreams(report);
  const places = new Places(options.maxDirect ?? 16);
  /** Also to members who have left, for as long as their mail is coming or waits for a listener. */
  const connections = new Map<string, OpenPeer>();
  const peers = new Map<string, PeerTx>();
  /** The app's listeners, and what ends our own on each connection. */
  const listeners = new Set<Unsubscribe>();
  const hearing = new Map<string, Unsubscribe>();
  let closed = false;

  // While the app does not listen, messages stay with their connections, which bound what piles up.
  function listenTo({ tx }: OpenPeer, from: string): void {
    const user = room.peers.get(from)?.user;
    const info = user ? { from, user } : { from };
    hearing.set(
      from,
      tx.onMessage((data) => messages.deliver(0, data, { ...info })),
    );
  }

  function connect(id: string): OpenPeer {
    const known = connections.get(id);
    if (known) return known;
    const connection: OpenPeer = openPeer(
      room,
      id,
      peerOptions,
      places.for(id, () => connection.dialer.dial()),
    );
    const exclude = streams.include(id, connection.media);
    connections.set(id, connection);
    if (listeners.size) listenTo(connection, id);
    connection.tx.onError(report);
    connection.tx.onClose(() => {
      connections.delete(id);
      hearing.delete(id);
      exclude();
      depart(id);
    });
    return connection;
  }

  function arrive(id: string): void {
    if (peers.has(id)) return;
    const { tx } = connect(id);
    peers.set(id, tx);
    joins.emit(id, tx);
  }

  function depart(id: string): void {
    if (!peers.delete(id) || closed) return;
    places.leave(id);
    leaves.emit(id);
  }

  /** Word of a leave may overtake the leaver's mail. */
  async function retire(id: string): Promise<void> {
    await eventsOf(room)?.caughtUp();
    const connection = connections.get(id);
    if (!connection || room.peers.has(id)) return;
    const held = [...connections.values()].reduce(
      (sum, { stream }) => sum + stream.incoming.held,
      0,
    );
    if (connection.stream.incoming.held && held <= 2 * MAX_MESSAGE_BYTES)
      connection.dialer.drop("The peer has left");
    else connection.stream.conclude();
    depart(id);
  }

  const stops = [
    room.onPresence(({ type, id }) => (type === "leave" ? retire(id) : arrive(id))),
    onUnclaimed(room, labelOf(peerOptions), (id) => {
      if (room.peers.has(id) || id === room.id) return;
      connect(id);
      retire(id);
    }),
    // The connections end with the room by themselves, and report what they had not delivered.
    eventsOf(room)?.onClosing(stop),
    room.onClose(stop),
  ];
  for (const id of room.peers.keys()) arrive(id);

  function stop(): void {
    closed = true;
    for (const each of stops) each?.();
  }

  function checkOpen(): void {
    if (closed) throw sendAfterClose();
  }

  return {
    peers,
    send(peerId, data) {
      checkOpen();
      const tx = peers.get(peerId);
      if (!tx)
        throw new SignalboxError(
          "not_found",
          "That member is not here. room.send reaches the absent",
        );
      tx.send(data);
    },
    broadcast(data) {
      checkOpen();
      for (const tx of peers.values()) tx.send(data);
    },
    onMessage(listener) {
      const unsubscribe = messages.listen(listener);
      if (listeners.add(unsubscribe).size === 1) {
        connections.forEach(listenTo);
        for (const id of connections.keys()) if (!peers.has(id)) retire(id);
      }
      return () => {
        unsubscribe();
        if (listeners.delete(unsubscribe) && !listeners.size)
          for (const stop of hearing.values()) stop();
      };
    },
    onPeerJoin: (listener) => addAndReplay(joins, listener, [...peers], report),
    onPeerLeave: leaves.add,
    addStream(stream, meta) {
      checkOpen();
      streams.add(stream, meta);
    },
    removeStream: (stream) => streams.remove(stream),
    replaceTrack: (track, next) => reported(streams.replace(track, next), report),
    onStream: streams.listen,
    onStreamRemoved: streams.removed.add,
    onError,
    close() {
      stop();
      for (const { tx } of connections.values()) tx.close();
    },
  };
}
