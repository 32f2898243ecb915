/** An encrypted connection to each member, which carries files and the camera. */
import type { Room, SignalboxError } from "signalbox";
import { type SecureTx, secure } from "signalbox/e2ee";
import { connectPeer, type PeerTx } from "signalbox/webrtc";
import { network } from "./network.ts";
import { showProblem } from "./page.ts";

export interface PeerEvents {
  opened(id: string, channel: SecureTx): void;
  met(id: string, tx: PeerTx): void;
  pathChanged(): void;
}

const RETRY_MS = 2000;

export function connectEveryone(room: Room, key: string, events: PeerEvents): Map<string, PeerTx> {
  const peers = new Map<string, PeerTx>();

  async function keepSecure(id: string, tx: PeerTx): Promise<void> {
    const retry = (): unknown => setTimeout(() => keepSecure(id, tx), RETRY_MS);
    const channel = await secure(tx, { key }).catch((error: SignalboxError) => {
      // Whoever has the wrong key does not belong here, and a closed room stays closed.
      if (!/wrong_key|NC_TX_SEND|closed|replaced/.test(error.code)) retry();
    });
    if (!channel) return;
    // After a reload the files are offered again, so what was lost is nothing to show.
    channel.onError((error) => /gap|unreadable/.test(error.code) || showProblem(error));
    channel.onClose(retry);
    events.opened(id, channel);
  }

  function connect(id: string): void {
    if (peers.has(id)) return;
    const tx = connectPeer(room, id, network);
    peers.set(id, tx);
    tx.onPath(events.pathChanged);
    // The secure channel hears of a reload too, once it is ready again.
    tx.onGap(() => {});
    events.met(id, tx);
    keepSecure(id, tx);
  }

  room.onPresence(({ id }) => connect(id));
  for (const id of room.peers.keys()) connect(id);
  return peers;
}
