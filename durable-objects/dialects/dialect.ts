import type { ErrorBody } from "../../protocol/errors.ts";
import type { RoomEvent } from "../../protocol/frames.ts";
import type { Guest } from "../room/groups.ts";
import type { RoomRules } from "../room/rules.ts";
import type { Session } from "../room/session.ts";

export type WireData = string | Uint8Array;

/** A connection as its dialect sees it. */
export interface Line<State> extends Session, Guest {
  readonly room: RoomRules;
  /** The dialect's own, kept in the attachment: call `save` after a change. */
  readonly state: State;
  write(data: WireData): void;
  /** Leaves the room at once, as after a clean close. */
  hangUp(): void;
  /** Counts frames against the socket's budget, and gives the ms for which it should pause. */
  spend(frames: number): number;
}

/**
 * Translates one project's frames to and from the room's operations. A `SignalboxError` thrown
 * from `open` or `receive` ends that connection with its code, and harms no other.
 */
export interface Dialect<Params, State> {
  /** The state of a new connection, from what the Worker has checked. */
  initial(params: Params): State;
  /** Its clients take no seat, and meet in groups. */
  guests?: boolean;
  open?(line: Line<State>, params: Params): void;
  receive(line: Line<State>, data: WireData): void | Promise<void>;
  /** For a dialect whose clients take a seat. */
  tell?(line: Line<State>, event: RoomEvent): void;
  /** The connection has ended, however that came about. */
  closed?(line: Line<State>): void;
  /** Whether the reader's window has room for more mail. Without it there always is. */
  canTake?(line: Line<State>): boolean;
  /** It knows how far behind its reader is. Otherwise any frame is taken as a sign of reading. */
  countsItsQueue?: boolean;
  /** The frame that tells the client why it is being closed, if its protocol has one. */
  farewell?(error: ErrorBody): WireData;
}
