/** UniWRTC's signaling. Each session is a group, and so is each client's id. */
import { randomBytes, toHex } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { checkName } from "../../protocol/names.ts";
import { report } from "../faults.ts";
import type { Dialect, Line } from "./dialect.ts";
import { checkSize, parseObject } from "./json.ts";

export interface UniParams {
  /** With tokens on, the one id that it may choose: the token's `sub`, or "" for none. */
  onlyId?: string | undefined;
}

export interface State extends UniParams {
  id: string;
  session?: { id: string; createdAt: number } | undefined;
}

type UniLine = Line<State>;
type Frame = Record<string, unknown>;

const idGroup = (id: string): string => `id ${id}`;
const sessionGroup = (id: string): string => `session ${id.normalize()}`;
const say = (line: UniLine, frame: Frame): void => line.write(JSON.stringify(frame));
const refuse = (message: string): SignalboxError => new SignalboxError("bad_frame", message);

function sessionOf({ state }: UniLine): NonNullable<State["session"]> {
  if (!state.session) throw refuse("Not in a session. Join one first");
  return state.session;
}

function tellSession(line: UniLine, type: string): void {
  const { id: peerId, session } = line.state;
  if (!session) return;
  const frame = JSON.stringify({ type, sessionId: session.id, peerId });
  line.room.groups.send(sessionGroup(session.id), frame, line);
}

function setId(line: UniLine, id: string): void {
  const { room, state } = line;
  if (id !== state.id) {
    if (room.groups.members(idGroup(id)).length) throw refuse("Peer ID already taken");
    tellSession(line, "peer-left");
    room.groups.remove(line, idGroup(state.id));
    state.id = id;
    room.groups.add(line, idGroup(id));
    tellSession(line, "peer-joined");
  }
  say(line, { type: "welcome", clientId: id });
}

function chooseId(line: UniLine, { customId }: Frame): void {
  if (typeof customId !== "string" || customId.length < 3 || customId.length > 20) {
    throw refuse("Custom ID must be between 3 and 20 characters");
  }
  if ((line.state.onlyId ?? customId.normalize()) !== customId.normalize()) {
    throw new SignalboxError("forbidden", "To choose an id, the token's `sub` must be that id");
  }
  setId(line, customId);
}

function leave(line: UniLine): void {
  const { room, state } = line;
  if (!state.session) return;
  tellSession(line, "peer-left");
  const group = sessionGroup(state.session.id);
  state.session = undefined;
  room.groups.remove(line, group);
}

function join(line: UniLine, { sessionId }: Frame): void {
  const { room, state } = line;
  const group = sessionGroup(checkName(sessionId, "sessionId"));
  const moves = !state.session || sessionGroup(state.session.id) !== group;
  if (moves) leave(line);
  const others = room.groups.members<UniLine>(group).filter((other) => other !== line);
  const createdAt = (state.session ?? others[0]?.state.session)?.createdAt ?? room.now();
  state.session = { id: sessionId as string, createdAt };
  room.groups.add(line, group);
  const clients = others.map((other) => other.state.id);
  say(line, { type: "joined", sessionId, clientId: state.id, clients });
  if (moves) tellSession(line, "peer-joined");
}

function forward(line: UniLine, frame: Frame): void {
  const { groups } = line.room;
  const group = sessionGroup(sessionOf(line).id);
  const text = JSON.stringify({ ...frame, peerId: line.state.id });
  if (!frame.targetId) {
    groups.send(group, text, line);
    return;
  }
  if (typeof frame.targetId !== "string") throw refuse("targetId must be text");
  for (const target of groups.members(idGroup(frame.targetId))) {
    if (target.groups?.includes(group)) target.write(text);
  }
}

const namesOwnSession = ({ state }: UniLine, { sessionId }: Frame): boolean =>
  (sessionId ?? state.session?.id) === state.session?.id;

function chat(line: UniLine, frame: Frame): void {
  const { id: sessionId } = sessionOf(line);
  if (!namesOwnSession(line, frame)) throw refuse("Not in that session. Join it first");
  if (!frame.text) throw refuse("A chat needs text");
  const text = JSON.stringify({ type: "chat", text: frame.text, peerId: line.state.id, sessionId });
  line.room.groups.send(sessionGroup(sessionId), text);
}

/** Only the caller's own: knowing a session's name is the right to enter it. */
function listRooms(line: UniLine): void {
  const { session } = line.state;
  const clients = session && line.room.groups.members(sessionGroup(session.id)).length;
  say(line, { type: "room-list", rooms: session ? [{ ...session, clients }] : [] });
}

const HANDLERS = new Map<unknown, (line: UniLine, frame: Frame) => void>([
  ["set-id", chooseId],
  ["join", join],
  ["leave", (line, frame) => void (namesOwnSession(line, frame) && leave(line))],
  ["offer", forward],
  ["answer", forward],
  ["ice-candidate", forward],
  ["chat", chat],
  ["list-rooms", listRooms],
]);

/**
 * Later ids sort first. In gossip-protocol a link forms only if the lower id asks for it, and it is
 * the newcomer who asks: with random ids, half of its tries would wait 25 s for nothing.
 */
const newId = (now: number): string => (2 ** 48 - now).toString(16) + toHex(randomBytes(6));

export const uniwrtc: Dialect<UniParams, State> = {
  initial: ({ onlyId }) => ({ onlyId, id: "" }),
  guests: true,
  open: (line) => setId(line, newId(line.room.now())),

  receive(line, data) {
    try {
      checkSize(data, line.room.limits.MAX_MESSAGE_BYTES);
      const frame = parseObject(data);
      const handle = HANDLERS.get(frame.type);
      if (!handle) throw refuse("Unknown message type");
      handle(line, frame);
    } catch (error) {
      // The client does not join its session again after a reconnect, so a mistake must not end it.
      if (!(error instanceof SignalboxError)) throw error;
      say(line, { type: "error", ...report(error, "uniwrtc") });
    }
  },

  closed: (line) => tellSession(line, "peer-left"),
  farewell: (error) => JSON.stringify({ type: "error", ...error }),
};
