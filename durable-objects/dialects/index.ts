/** The table of dialects. Nothing else in a room names one. */
import { dcpRequests } from "./dcp/http.ts";
import { dcpSockets } from "./dcp/sockets.ts";
import type { Answer, Dialect, GuestRoom, MemberRoom } from "./dialect.ts";
import { nativeRequests } from "./native/requests.ts";
import { native } from "./native/sessions.ts";
import { noisytransfer } from "./noisytransfer.ts";
import { peerjs, peerjsRequests } from "./peerjs.ts";
import { plain } from "./plain.ts";
import { topics } from "./topics.ts";
import { tracker } from "./tracker.ts";
import { uniwrtc } from "./uniwrtc.ts";
import { yWebrtc } from "./y-webrtc.ts";

/** Each has sessions, HTTP requests, or both. Attachments store these names, so none ever changes. */
const DIALECTS = {
  native: { sessions: native, requests: nativeRequests },
  plain: { requests: plain },
  noisytransfer: { sessions: noisytransfer },
  topics: { sessions: topics },
  uniwrtc: { sessions: uniwrtc },
  dcp: { sessions: dcpSockets, requests: dcpRequests },
  peerjs: { sessions: peerjs, requests: peerjsRequests },
  "y-webrtc": { sessions: yWebrtc },
  tracker: { sessions: tracker },
};

type Table = typeof DIALECTS;

/** What a session's token allows it. */
export interface Terms {
  /** When it runs out, in ms. */
  expires?: number | undefined;
  readOnly?: boolean | undefined;
}

/** What the Worker hands a room with a session that it has checked and authorised. */
export type Ticket = {
  [Name in keyof Table]: Table[Name] extends {
    sessions: { initial(params: infer Params): unknown };
  }
    ? { dialect: Name; params: Params } & Terms
    : never;
}[keyof Table];

type QuestionsOf<Name, Requests> = {
  [Request in keyof Requests]: Requests[Request] extends (room: never, input: infer Input) => Answer
    ? { dialect: Name; request: Request; input: Input }
    : never;
}[keyof Requests];

/** An HTTP request that the Worker has checked and authorised. */
export type Question = {
  [Name in keyof Table]: Table[Name] extends { requests: infer Requests }
    ? QuestionsOf<Name, Requests>
    : never;
}[keyof Table];

export type DialectName = Ticket["dialect"];

export const dialectNamed = (name: DialectName): Dialect => DIALECTS[name].sessions as Dialect;

export function answer(
  room: MemberRoom & GuestRoom,
  { dialect, request, input }: Question,
): Answer {
  type Handler = (room: MemberRoom & GuestRoom, input: unknown) => Answer;
  const handlers = DIALECTS[dialect].requests as Record<string, unknown>;
  return (handlers[request] as Handler)(room, input);
}
