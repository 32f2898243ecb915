/** What a dialect is, and the little that it sees of a room. */
import type { ErrorBody } from "../../protocol/errors.ts";
import type { RoomEvent } from "../../protocol/frames.ts";
import type { Log } from "../log/log.ts";
import type { Job } from "../log/meter.ts";
import type { Reader } from "../log/readers.ts";
import type { Step } from "../log/reading.ts";
import type { Feeds } from "../room/feeds.ts";
import type { Groups, Guest } from "../room/groups.ts";
import type { Joining } from "../room/joining.ts";
import type { Mailboxes } from "../room/mailboxes.ts";
import type { Push } from "../room/notify/push.ts";
import type { Participant } from "../room/participant.ts";
import type { Presence } from "../room/presence.ts";
import type { Records } from "../room/records.ts";
import type { RoomParts } from "../room/room.ts";
import type { Forward, Receipt, Submission } from "../room/submit.ts";
import type { Rights } from "../shared/rights.ts";
import type { Heartbeat, WireData } from "../shared/sockets.ts";
import type { Flow, Outgoing, SendQueue } from "./send-queue.ts";
import type { Transport } from "./transport.ts";
import type { Uploader, Uploads } from "./uploads.ts";

/** Nothing here stores a message or passes one on. That takes `submit`. */
export interface RoomView extends Pick<RoomParts, "limits" | "now" | "meter" | "timeScale"> {
  logOf(reader: Reader): Log | undefined;
  readonly presence: Pick<Presence, "online" | "prompt" | "isSweepDue">;
  readonly joining: Pick<Joining, "join" | "setMeta" | "setRights" | "attendance">;
  readonly mailboxes: Pick<Mailboxes, "acknowledge" | "read" | "sync" | "followRebased">;
  readonly feeds: Pick<Feeds, "subscriptions">;
  readonly groups: Pick<Groups, "add" | "remove" | "members" | "notify">;
  readonly records: Pick<Records, "get" | "list">;
  readonly push: Pick<Push, "enable" | "disable">;
}

/** Whoever a dialect is serving: a session, or one HTTP request. */
export interface Client {
  readonly room: RoomView;
  readonly rights: Rights;
  /** The one write path, under this client's rights: for a member's batch, and for a guest's frame. */
  submit(message: Submission): Job<Receipt | undefined>;
  submitFrame(frame: unknown, original?: WireData): Job<Forward>;
}

/** Another guest of the same dialect. */
export interface GuestOf<State> extends Guest {
  /** The dialect's own, kept in the attachment: call `save` after a change. */
  readonly state: State;
  readonly rights: Rights;
  save(): void;
  /** When it will have been silent for its dialect's `silenceMs`. */
  lapsesAt(): number;
  /** Leaves the room at once, as after a clean close. */
  hangUp(): void;
}

export interface SessionOf<State>
  extends Client,
    GuestOf<State>,
    Uploader,
    Omit<Participant, "groups"> {
  readonly queue: Pick<SendQueue, "flow" | "waiting" | "carried" | "confirm">;
  readonly uploads: Pick<Uploads, "add" | "whenGoingOn">;
  send(item: Outgoing): void;
  /** Counts frames against the session's rate, beyond the one that each message counts as. */
  spend(frames: number): void;
  /** For how long its client should send nothing. */
  pauseMs(): number;
  /** Sends its readers what they have not had, as far as its window allows. */
  catchUp(): Job;
  /** Does this in its turn, after the work at hand. */
  later(job: Job): void;
}

/** What a dialect does may take several turns. */
export type Work<Result = void> = Result | Job<Result>;

/**
 * Translates one project's frames to and from the room's operations. A `SignalboxError` thrown
 * from `open` or `onFrame` ends that session with its code, and harms no other.
 */
interface Translator<Params, State> {
  /** The state of a new session, from what the Worker has checked. */
  initial(params: Params): State;
  open?(session: SessionOf<State>, params: Params): Work;
  onFrame(session: SessionOf<State>, data: WireData): Work;
  /** The session has ended, however that came about. */
  closed?(session: SessionOf<State>): void;
  /** For a client that reconnects at once, or only after minutes: a frame that is refused is dropped, and the session goes on. */
  dropsRefusedFrames?: true;
  /** For a client that takes its mail for stored once it is sent: its frames are handled even if they pile up. */
  cannotRepeat?: true;
  /** The frame that tells the client why it is being closed, if its protocol has one. */
  farewell?(error: ErrorBody): WireData;
  /** One that shows it that it is being kept waiting. */
  reassurance?(state: State): WireData | undefined;
  /** It parses only a small part of each frame, and charges for that itself. */
  forwardsUnparsed?: true;
}

/** Its clients take an id, and have a mailbox. */
export interface MemberDialect<Params, State> extends Translator<Params, State> {
  serves: "members";
  flow(state: State, now: () => number, transport: Transport["kind"]): Flow;
  tell(session: SessionOf<State>, events: RoomEvent[]): void;
  /** The same steps may go to many readers, and are then best encoded once. */
  deliver(session: SessionOf<State>, reader: Reader, steps: Step[]): void;
}

/** Its clients have no id of ours, and meet in groups. */
export interface GuestDialect<Params, State> extends Translator<Params, State> {
  serves: "guests";
  /** A guest that has been silent for longer gives way to a newcomer, when the room is full. */
  silenceMs: number;
  /** Its client's heartbeat, which the runtime answers. By default it is our own. */
  heartbeat?: Heartbeat;
}

export type Dialect = MemberDialect<unknown, unknown> | GuestDialect<unknown, unknown>;

/** What the Worker hands a room with a session that it has checked and authorised. */
export type AnyTicket = { dialect: string; params: unknown } & Rights;

/** What a dialect says to an HTTP request. The body is JSON, or if bytes, an encoded value. */
export interface Answer {
  status: number;
  body: string | Uint8Array;
}

export function* jobOf<Result>(work: () => Work<Result>): Job<Result> {
  const result = work();
  const isJob = typeof (result as Job | undefined)?.next === "function";
  return isJob ? yield* result as Job<Result> : (result as Result);
}
