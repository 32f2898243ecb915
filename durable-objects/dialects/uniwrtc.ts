/** UniWRTC's signaling. What it calls a session is a meeting here. Each is a group, as is each id. */
import { randomBytes, toHex } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { HIDDEN_LEASE_MS } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import type { GuestDialect, GuestOf, SessionOf, Work } from "../connection/dialect.ts";
import type { Job } from "../log/meter.ts";
import { refusalOf } from "../shared/faults.ts";
import { checkSize, parseObject } from "../shared/json.ts";
import type { WireData } from "../shared/sockets.ts";

export interface UniParams {
  /** With tokens on, the one id that it may choose: the token's `sub`, or "" for none. */
  onlyId?: string | undefined;
}

export interface State extends UniParams {
  id: string;
  session?: { id: string; createdAt: number } | undefined;
}

type UniSession = SessionOf<State>;
type Frame = Record<string, unknown>;

const idGroup = (id: string): string => `id ${id}`;
const meetingGroup = (id: string): string => `session ${id.normalize()}`;
const say = (session: UniSession, frame: Frame): void => session.write(JSON.stringify(frame));
const refuse = (message: string): SignalboxError => new SignalboxError("bad_frame", message);

function meetingOf({ state }: UniSession): NonNullable<State["session"]> {
  if (!state.session) throw refuse("Not in a session. Join one first");
  return state.session;
}

const othersIn = (session: UniSession, group: string): GuestOf<State>[] =>
  session.room.groups.members<GuestOf<State>>(group).filter((other) => other !== session);

function tellMeeting(session: UniSession, type: string): void {
  const { id: peerId, session: joined } = session.state;
  if (!joined) return;
  const frame = JSON.stringify({ type, sessionId: joined.id, peerId });
  session.room.groups.notify(othersIn(session, meetingGroup(joined.id)), frame);
}

function setId(session: UniSession, id: string): void {
  const { room, state } = session;
  if (id !== state.id) {
    if (room.groups.members(idGroup(id)).length) throw refuse("Peer ID already taken");
    tellMeeting(session, "peer-left");
    room.groups.remove(session, idGroup(state.id));
    state.id = id;
    room.groups.add(session, idGroup(id));
    tellMeeting(session, "peer-joined");
  }
  say(session, { type: "welcome", clientId: id });
}

function chooseId(session: UniSession, { customId }: Frame): void {
  if (typeof customId !== "string" || customId.length < 3 || customId.length > 20) {
    throw refuse("Custom ID must be between 3 and 20 characters");
  }
  if ((session.state.onlyId ?? customId.normalize()) !== customId.normalize()) {
    throw new SignalboxError("forbidden", "To choose an id, the token's `sub` must be that id");
  }
  setId(session, customId);
}

function leave(session: UniSession): void {
  const { room, state } = session;
  if (!state.session) return;
  tellMeeting(session, "peer-left");
  const group = meetingGroup(state.session.id);
  state.session = undefined;
  room.groups.remove(session, group);
}

function join(session: UniSession, { sessionId }: Frame): void {
  const { room, state } = session;
  const group = meetingGroup(checkName(sessionId, "sessionId"));
  const moves = !state.session || meetingGroup(state.session.id) !== group;
  if (moves) leave(session);
  const others = othersIn(session, group);
  const createdAt = (state.session ?? others[0]?.state.session)?.createdAt ?? room.now();
  state.session = { id: sessionId as string, createdAt };
  room.groups.add(session, group);
  const clients = others.map((other) => other.state.id);
  say(session, { type: "joined", sessionId, clientId: state.id, clients });
  if (moves) tellMeeting(session, "peer-joined");
}

function* relay(session: UniSession, frame: Frame, original: WireData): Job {
  const group = meetingGroup(meetingOf(session).id);
  const { targetId } = frame;
  if (targetId && typeof targetId !== "string") throw refuse("targetId must be text");
  const stamped = { ...frame, peerId: session.state.id };
  const text = JSON.stringify(stamped);
  const forward = yield* session.submitFrame(stamped, original);
  const to = targetId
    ? session.room.groups
        .members(idGroup(`${targetId}`))
        .filter(({ groups }) => groups?.includes(group))
    : othersIn(session, group);
  forward(to, text);
}

const namesOwnMeeting = ({ state }: UniSession, { sessionId }: Frame): boolean =>
  (sessionId ?? state.session?.id) === state.session?.id;

function* chat(session: UniSession, frame: Frame, original: WireData): Job {
  const { id: sessionId } = meetingOf(session);
  if (!namesOwnMeeting(session, frame)) throw refuse("Not in that session. Join it first");
  if (!frame.text) throw refuse("A chat needs text");
  const stamped = { type: "chat", text: frame.text, peerId: session.state.id, sessionId };
  const text = JSON.stringify(stamped);
  const forward = yield* session.submitFrame(stamped, original);
  forward(session.room.groups.members(meetingGroup(sessionId)), text);
}

/** Only the caller's own: knowing a session's name is the right to enter it. */
function listRooms(session: UniSession): void {
  const joined = session.state.session;
  const clients = joined && session.room.groups.members(meetingGroup(joined.id)).length;
  say(session, { type: "room-list", rooms: joined ? [{ ...joined, clients }] : [] });
}

const HANDLERS = new Map<unknown, (session: UniSession, frame: Frame, original: WireData) => Work>([
  ["set-id", chooseId],
  ["join", join],
  ["leave", (session, frame) => void (namesOwnMeeting(session, frame) && leave(session))],
  ["offer", relay],
  ["answer", relay],
  ["ice-candidate", relay],
  ["chat", chat],
  ["list-rooms", listRooms],
]);

/**
 * Later ids sort first. In gossip-protocol a link forms only if the lower id asks for it, and it is
 * the newcomer who asks: with random ids, half of its tries would wait 25 s for nothing.
 */
const newId = (now: number): string => (2 ** 48 - now).toString(16) + toHex(randomBytes(6));

export const uniwrtc: GuestDialect<UniParams, State> = {
  serves: "guests",
  // Its client sends no heartbeats, and does not join again after a drop.
  silenceMs: HIDDEN_LEASE_MS,
  initial: ({ onlyId }) => ({ onlyId, id: "" }),
  open: (session) => setId(session, newId(session.room.now())),

  *onFrame(session, data) {
    try {
      checkSize(data, session.room.limits.MAX_MESSAGE_BYTES);
      const frame = parseObject(data);
      const handle = HANDLERS.get(frame.type);
      if (!handle) throw refuse("Unknown message type");
      yield* handle(session, frame, data) ?? [];
    } catch (error) {
      // The client does not join its session again after a reconnect, so a mistake must not end it.
      say(session, { type: "error", ...refusalOf(error, "uniwrtc") });
    }
  },

  closed: (session) => tellMeeting(session, "peer-left"),
  farewell: (error) => JSON.stringify({ type: "error", ...error }),
};
