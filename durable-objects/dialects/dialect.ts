/** What a dialect is, and the little that it sees of a room. */
import type { ErrorBody } from "../../protocol/errors.ts";
import type { RoomEvent } from "../../protocol/frames.ts";
import type { Delivery } from "../rules/delivery.ts";
import type { Feeds } from "../rules/feeds/feeds.ts";
import type { Groups, Guest } from "../rules/groups.ts";
import type { Records } from "../rules/records.ts";
import type { RoomRules } from "../rules/room-rules.ts";
import type { MemberSession } from "../rules/seat.ts";
import type { Seating } from "../rules/seating.ts";
import type { Heartbeat, WireData } from "../shared/sockets.ts";

/** The room, for a dialect whose clients take a seat and have a mailbox. */
export interface MemberRoom
  extends Pick<
    RoomRules,
    "limits" | "now" | "holderOf" | "sendLive" | "promptSweep" | "attendance" | "pump" | "once"
  > {
  readonly seating: Pick<Seating, "join" | "setMeta">;
  readonly delivery: Omit<Delivery, "obey" | "expire">;
  readonly feeds: Pick<Feeds, "publish" | "read" | "subscriptions">;
}

/** The room, for a dialect whose clients take no seat and meet in groups. */
export interface GuestRoom extends Pick<RoomRules, "limits" | "now"> {
  readonly groups: Pick<Groups, "add" | "remove" | "members" | "send">;
  readonly records: Pick<Records, "get" | "list" | "measure" | "put" | "delete">;
}

/** For a dialect that keeps large things in memory. They count against the room's one budget. */
export interface Memory {
  /** If not, `onSpace` is called when it would. */
  admits(size: number): boolean;
  /** The session is ended if the room holds too much, or this does not get on. */
  hold(thing: { length: number }): void;
  release(thing: { length: number }): void;
  moved(): void;
}

interface SessionOf<Room, State> {
  readonly room: Room;
  /** The dialect's own, kept in the attachment: call `save` after a change. */
  readonly state: State;
  /** When its token runs out. */
  readonly expires: number | undefined;
  /** A dialect calls `checkWritable` before it passes on anything from the session. */
  readonly readOnly: boolean | undefined;
  readonly memory: Memory;
  write(data: WireData): void;
  /** When a guest will have been silent for its dialect's `silenceMs`. */
  lapsesAt(): number;
  end(error: unknown): void;
  /** Leaves the room at once, as after a clean close. */
  hangUp(): void;
  /** Counts frames against the session's budget, and gives the ms for which it should pause. */
  spend(frames: number): number;
}

export type SessionOfMember<State> = SessionOf<MemberRoom, State> & MemberSession;
export type SessionOfGuest<State> = SessionOf<GuestRoom, State> & Guest;

/**
 * Translates one project's frames to and from the room's operations. A `SignalboxError` thrown
 * from `open` or `onFrame` ends that session with its code, and harms no other.
 */
interface Translator<Params, State, Session> {
  /** The state of a new session, from what the Worker has checked. */
  initial(params: Params): State;
  open?(session: Session, params: Params): void;
  onFrame(session: Session, data: WireData): void | Promise<void>;
  onSpace?(session: Session): void;
  /** The session has ended, however that came about. */
  closed?(session: Session): void;
  /** For a client that reconnects at once, or only after minutes: a frame that is refused is dropped, and the session goes on. */
  dropsRefusedFrames?: true;
  /** The frame that tells the client why it is being closed, if its protocol has one. */
  farewell?(error: ErrorBody): WireData;
}

export interface MemberDialect<Params, State>
  extends Translator<Params, State, SessionOfMember<State>> {
  serves: "members";
  tell(session: SessionOfMember<State>, event: RoomEvent): void;
  /** Whether the reader's window has space for more mail. */
  hasWindow(session: SessionOfMember<State>): boolean;
}

export interface GuestDialect<Params, State>
  extends Translator<Params, State, SessionOfGuest<State>> {
  serves: "guests";
  /** A guest that has been silent for longer gives way to a newcomer, when the room is full. */
  silenceMs: number;
  /** Its client's heartbeat, which the runtime answers. By default it is our own. */
  heartbeat?: Heartbeat;
}

export type Dialect = MemberDialect<unknown, unknown> | GuestDialect<unknown, unknown>;

/** What a dialect says to an HTTP request. The body is JSON, or if bytes, an encoded value. */
export interface Answer {
  status: number;
  body: string | Uint8Array;
}
