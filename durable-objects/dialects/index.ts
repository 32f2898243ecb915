/** The table of dialects. Nothing else in a room names one. */
import { type Answer, type Client, type Dialect, jobOf, type Work } from "../connection/dialect.ts";
import type { Job } from "../log/meter.ts";
import type { Rights } from "../shared/rights.ts";
import { dcpRequests } from "./dcp/http.ts";
import { dcpSockets } from "./dcp/sockets.ts";
import { nativeRequests } from "./native/requests.ts";
import { native } from "./native/sessions.ts";
import { noisytransfer } from "./noisytransfer.ts";
import { peerjs, peerjsRequests } from "./peerjs.ts";
import { plain } from "./plain.ts";
import { pushRequests } from "./push.ts";
import { topics } from "./topics.ts";
import { tracker } from "./tracker.ts";
import { uniwrtc } from "./uniwrtc.ts";
import { yWebrtc } from "./y-webrtc.ts";

/** Each has sessions, HTTP requests, or both. Attachments store these names, so none ever changes. */
const DIALECTS = {
  native: { sessions: native, requests: nativeRequests },
  plain: { requests: plain },
  push: { requests: pushRequests },
  noisytransfer: { sessions: noisytransfer },
  topics: { sessions: topics },
  uniwrtc: { sessions: uniwrtc },
  dcp: { sessions: dcpSockets, requests: dcpRequests },
  peerjs: { sessions: peerjs, requests: peerjsRequests },
  "y-webrtc": { sessions: yWebrtc },
  tracker: { sessions: tracker },
};

type Table = typeof DIALECTS;

/** What the Worker hands a room with a session that it has checked and authorised. */
export type Ticket = {
  [Name in keyof Table]: Table[Name] extends {
    sessions: { initial(params: infer Params): unknown };
  }
    ? { dialect: Name; params: Params } & Rights
    : never;
}[keyof Table];

type QuestionsOf<Name, Requests> = {
  [Request in keyof Requests]: Requests[Request] extends (
    client: never,
    input: infer Input,
  ) => unknown
    ? { dialect: Name; request: Request; input: Input }
    : never;
}[keyof Requests];

/** An HTTP request that the Worker has checked and authorised, with its caller's rights. */
export type Question = {
  [Name in keyof Table]: Table[Name] extends { requests: infer Requests }
    ? QuestionsOf<Name, Requests> & Rights
    : never;
}[keyof Table];

export const dialectNamed = (name: string): Dialect =>
  DIALECTS[name as Ticket["dialect"]].sessions as Dialect;

export function* answer(client: Client, { dialect, request, input }: Question): Job<Answer> {
  type Handler = (client: Client, input: unknown) => Work<Answer>;
  const handlers = DIALECTS[dialect].requests as Record<string, unknown>;
  const answer = yield* jobOf(() => (handlers[request] as Handler)(client, input));
  client.room.meter.json(2048 + answer.body.length);
  return answer;
}
