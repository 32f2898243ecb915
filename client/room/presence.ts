/** The part that knows who else is here: one snapshot for each connection, then changes. */
import { tooLarge } from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import { GRACE_MS, LEASE_MS, type PeerEntry } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { Listeners, type Timer } from "../events.ts";
import { now } from "../host.ts";
import type { RoomClient } from "./client.ts";
import type { Peer, PresenceEvent, Room } from "./types.ts";

/** The most that the server can be set to allow, and that fits the headers of an upgrade. */
const META_CEILING = 4096;

export interface Presence extends Pick<Room, "setMeta" | "onPresence"> {
  peers(): Room["peers"];
}

export function addPresence(client: RoomClient, firstMeta: unknown): Presence {
  const peers = new Map<string, Peer>();
  const listeners = new Listeners<[PresenceEvent]>(client.report);
  /** Each `meta` as it came, by which a change is known. */
  const encoded = new Map<string, string | undefined>();
  /** Peers whose connection broke, or whom a snapshot lacked. Most are back in a moment. */
  const leaving = new Map<string, Timer>();
  /** Our own `meta`, and the one that the server has, or will have from the hello on its way. */
  let [meta, sentMeta]: (Bytes | undefined)[] = [];
  let isWatched = false;
  let dueAt: number | undefined;
  let timer: Timer;

  function setMeta(given: unknown): void {
    const bytes = given === undefined ? given : encodeValue(given);
    const limit = client.welcome?.limits.meta ?? META_CEILING;
    if (bytes && bytes.length > limit) throw tooLarge("meta", bytes.length, limit);
    meta = bytes;
    client.schedule();
  }

  function here({ id, user, meta: bytes, lastSeen }: PeerEntry): void {
    const known = peers.get(id);
    const [meta, text] = [bytes && decodeValue(bytes), bytes?.join()];
    const peer = user ? { user, meta, lastSeen } : { meta, lastSeen };
    const changed = !known || known.user !== user || encoded.get(id) !== text;
    if (known) clearTimeout(leaving.get(id));
    if (known || text) encoded.set(id, text);
    peers.set(id, peer);
    if (changed && listeners.size) listeners.emit({ type: known ? "update" : "join", id, ...peer });
  }

  function left(id: string, lastSeen: number, grace: number): void {
    const peer = peers.get(id);
    if (!peer) return;
    clearTimeout(leaving.get(id));
    if (grace) {
      leaving.set(id, setTimeout(left, grace, id, lastSeen, 0));
      return;
    }
    for (const map of [peers, encoded, leaving]) map.delete(id);
    listeners.emit({ type: "leave", id, ...peer, lastSeen });
  }

  /** A client that cares who is here prompts the server to look for members that have gone silent. */
  function sweepIn(ms: number): void {
    dueAt = now() + ms;
    clearTimeout(timer);
    if (!isWatched) return;
    // The jitter lets one prompt's answer reach most other listeners before they prompt too.
    timer = setTimeout(
      () => {
        if (peers.size) client.connection.session?.send([{ type: "sweep" }]);
        sweepIn(LEASE_MS);
      },
      Math.max(0, ms) + Math.random() * 900,
    );
  }

  function watch(): void {
    if (isWatched) return;
    isWatched = true;
    if (dueAt) sweepIn(dueAt - now());
  }

  /** While offline we cannot know who has come back, so the next snapshot decides. */
  function pause(): void {
    dueAt = undefined;
    for (const each of [timer, ...leaving.values()]) clearTimeout(each);
  }

  setMeta(firstMeta);
  // A change of `meta` goes before the messages of the same tick.
  client.parts.unshift({
    hello(hello) {
      hello.meta = sentMeta = meta;
    },
    *take() {
      if (meta === sentMeta) return;
      sentMeta = meta;
      yield { type: "meta", meta };
    },
    receive(frame) {
      if (frame.type === "here") here(frame);
      if (frame.type === "left") left(frame.id, frame.lastSeen, frame.grace);
      if (frame.type === "due") sweepIn(frame.ms);
      if (frame.type !== "welcome") return;
      const absent = new Map(peers);
      for (const { id } of frame.peers) absent.delete(id);
      const grace = GRACE_MS * (client.service.options.timeScale ?? 1);
      for (const [id, { lastSeen }] of absent) left(id, lastSeen, grace);
      sweepIn(frame.due);
      frame.peers.forEach(here);
    },
    down: pause,
    close: pause,
  });

  return {
    setMeta,
    peers() {
      watch();
      return peers;
    },
    onPresence(listener) {
      watch();
      return listeners.add(listener);
    },
  };
}
