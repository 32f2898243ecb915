import { SignalboxError } from "../../protocol/errors.ts";
import { addAndReplay, errorChannel, Listeners, type Subscribe } from "../events.ts";
import { Incoming } from "../incoming.ts";
import type { Data, Room } from "../room/types.ts";
import { sendAfterClose } from "../tx.ts";
import { MAX_MESSAGE_BYTES } from "./chunks.ts";
import { openPeer } from "./peer.ts";
import type { PeerOptions, PeerTx } from "./types.ts";

export interface MeshOptions extends PeerOptions {
  /** How many peers get a peer connection. The rest stay on the mailbox. 16 by default. */
  maxDirect?: number | undefined;
}

export interface Mesh {
  /** A connection to each member who is here now. */
  readonly peers: ReadonlyMap<string, PeerTx>;
  /** Throws `not_found` for a member who is not here. */
  send(peerId: string, data: unknown): void;
  broadcast(data: unknown): void;
  onMessage: Subscribe<[data: Data, info: { from: string }]>;
  /** A new listener also hears of the peers who are here already. */
  onPeerJoin: Subscribe<[peerId: string, tx: PeerTx]>;
  onPeerLeave: Subscribe<[peerId: string]>;
  /** The errors of all the connections, `gap` among them. */
  onError: Subscribe<[error: SignalboxError]>;
  close(): void;
}

/** A `connectPeer` to each member of the room, as they come and go. */
export function joinMesh(room: Room, options: MeshOptions = {}): Mesh {
  const { maxDirect = 16, label = "" } = options;
  const [onError, report] = errorChannel();
  const messages = new Incoming<[unknown, { from: string }]>(report);
  const joins = new Listeners<[string, PeerTx]>(report);
  const leaves = new Listeners<[string]>(report);
  const peers = new Map<string, PeerTx>();
  /** Those who have a place for a direct path, and how to start those who wait for one. */
  const direct = new Set<string>();
  const waiting = new Map<string, () => void>();
  /** The size of what peers sent, and then left, before the app listened. */
  let orphaned = 0;
  let listening = false;
  let closed = false;

  // Until the app listens, messages stay with their connections, which bound what a peer can pile up.
  const listenTo = (tx: PeerTx, from: string): unknown =>
    tx.onMessage((data) => messages.deliver(0, data, { from }));

  function release(id: string): void {
    direct.delete(id);
    for (const [next, dial] of waiting) {
      if (direct.size >= maxDirect) return;
      waiting.delete(next);
      direct.add(next);
      dial();
    }
  }

  function add(id: string): void {
    function claim(): boolean {
      if (direct.size < maxDirect) direct.add(id);
      if (direct.has(id)) waiting.delete(id);
      else waiting.set(id, dial);
      return direct.has(id);
    }
    const place = { claim, isFull: () => waiting.has(id), release: () => release(id) };
    const { tx, stream, dial } = openPeer(room, id, { ...options, label: `mesh ${label}` }, place);
    peers.set(id, tx);
    if (listening) listenTo(tx, id);
    tx.onError(report);
    tx.onClose(() => {
      for (const holder of [peers, direct, waiting]) holder.delete(id);
      if (closed) return;
      if (!listening && stream.incoming.held) {
        orphaned += stream.incoming.held;
        if (orphaned <= 2 * MAX_MESSAGE_BYTES) listenTo(tx, id);
        else stream.gap();
      }
      release(id);
      leaves.emit(id);
    });
    joins.emit(id, tx);
  }

  const unwatch = room.onPresence(({ type, id }) => {
    if (type === "leave") peers.get(id)?.close();
    else if (!peers.has(id)) add(id);
  });
  for (const id of room.peers.keys()) add(id);

  function stop(): void {
    closed = true;
    unwatch();
    unlink();
  }
  // The connections end with the room by themselves, and report what they had not delivered.
  const unlink = room.onClose(stop);

  return {
    peers,
    send(peerId, data) {
      if (closed) throw sendAfterClose();
      const tx = peers.get(peerId);
      if (!tx)
        throw new SignalboxError(
          "not_found",
          "That member is not here. room.send reaches the absent",
        );
      tx.send(data);
    },
    broadcast(data) {
      if (closed) throw sendAfterClose();
      for (const tx of peers.values()) tx.send(data);
    },
    onMessage(listener) {
      if (!listening) peers.forEach(listenTo);
      listening = true;
      return messages.listen(listener);
    },
    onPeerJoin: (listener) => addAndReplay(joins, listener, [...peers], report),
    onPeerLeave: leaves.add,
    onError,
    close() {
      stop();
      for (const tx of peers.values()) tx.close();
    },
  };
}
