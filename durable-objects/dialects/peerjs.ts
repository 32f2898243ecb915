/** PeerJS's signaling. Each id is a group of one. */
import type { Answer, Client, GuestDialect, GuestOf, RoomView } from "../connection/dialect.ts";
import { isRecord, parseJson } from "../shared/json.ts";
import { peerjsError } from "../shared/peerjs.ts";

export interface PeerParams {
  id: string;
  /** Random for each `Peer`, which shows it to take its id back. */
  token: string;
}

type Peer = GuestOf<PeerParams>;

/** What waits for ids that are absent. It is in memory alone, and its timers keep the object awake. */
interface Lobby {
  queues: Map<string, { src: string; text: string }[]>;
  /** By sender, and under "" for all. */
  sizes: Map<string, number>;
}

const EVERYONE = "everyone";
const WAIT_MS = 5000;
const MAX_WAITING = 4 << 20;
const MAX_WAITING_FROM_ONE = 1 << 20;
/** So that small frames are not free. */
const FRAME_CHARGE = 256;
const QUEUED: unknown[] = ["OFFER", "ANSWER", "CANDIDATE"];
const FORWARDED: unknown[] = [...QUEUED, "LEAVE", "EXPIRE"];

const lobbies = new WeakMap<RoomView, Lobby>();

/** The platform never reports a dead socket, so one that has long been silent ends here. */
function living(room: RoomView, group: string): Peer[] {
  for (const session of room.groups.members<Peer>(group)) {
    if (session.lapsesAt() <= room.now()) session.hangUp();
  }
  return room.groups.members(group);
}

const expire = (room: RoomView, sender: string, absent: string): void =>
  room.groups.notify(
    living(room, `id ${sender}`),
    JSON.stringify({ type: "EXPIRE", src: absent, dst: sender }),
  );

function count({ sizes }: Lobby, src: string, text: string, sign: 1 | -1): void {
  for (const key of [src, ""]) {
    const size = (sizes.get(key) ?? 0) + sign * (text.length + FRAME_CHARGE);
    if (size) sizes.set(key, size);
    else sizes.delete(key);
  }
}

function takeWaiting(room: RoomView, dst: string): { src: string; text: string }[] {
  const lobby = lobbies.get(room);
  const queue = lobby?.queues.get(dst);
  if (!lobby || !queue) return [];
  lobby.queues.delete(dst);
  for (const { src, text } of queue) count(lobby, src, text, -1);
  return queue;
}

function keepWaiting(room: RoomView, src: string, dst: string, text: string): void {
  const lobby: Lobby = lobbies.get(room) ?? { queues: new Map(), sizes: new Map() };
  lobbies.set(room, lobby);
  const { queues, sizes } = lobby;
  if ((sizes.get("") ?? 0) > MAX_WAITING || (sizes.get(src) ?? 0) > MAX_WAITING_FROM_ONE) {
    expire(room, src, dst);
    return;
  }
  count(lobby, src, text, 1);
  const queue = queues.get(dst) ?? [];
  queues.set(dst, queue);
  if (queue.push({ src, text }) > 1) return;
  setTimeout(() => {
    if (queues.get(dst) !== queue) return;
    const senders = new Set(takeWaiting(room, dst).map((frame) => frame.src));
    for (const sender of senders) expire(room, sender, dst);
  }, WAIT_MS);
}

export const peerjs: GuestDialect<PeerParams, PeerParams> = {
  serves: "guests",
  // The runtime must answer something, and the client ignores this.
  heartbeat: ['{"type":"HEARTBEAT"}', '{"type":"HEARTBEAT"}'],
  silenceMs: 90_000,
  initial: (params) => params,

  open(session, { id, token }) {
    const { room } = session;
    const [holder] = living(room, `id ${id}`);
    if (holder && holder.state.token !== token) {
      session.write('{"type":"ID-TAKEN","payload":{"msg":"ID is taken"}}');
      session.hangUp();
      return;
    }
    holder?.hangUp();
    room.groups.add(session, `id ${id}`);
    room.groups.add(session, EVERYONE);
    session.write('{"type":"OPEN"}');
    for (const { text } of takeWaiting(room, id)) session.write(text);
  },

  *onFrame(session, data) {
    const { room, state } = session;
    const frame = parseJson(data);
    if (!isRecord(frame) || !FORWARDED.includes(frame.type)) return;
    const { type, dst } = frame;
    if (type === "LEAVE" && !dst) session.hangUp();
    if (!dst || typeof dst !== "string") return;
    const stamped = { ...frame, src: state.id };
    const text = JSON.stringify(stamped);
    const forward = yield* session.submitFrame(stamped);
    const to = living(room, `id ${dst}`);
    forward(to, text);
    if (!to.length && QUEUED.includes(type)) keepWaiting(room, state.id, dst, text);
  },

  farewell: peerjsError,
};

export const peerjsRequests = {
  peers: ({ room }: Client, _: null): Answer => ({
    status: 200,
    body: JSON.stringify(living(room, EVERYONE).map(({ state }) => state.id)),
  }),
};
