import type { SignalboxError } from "../../protocol/errors.ts";
import type { Subscribe, Unsubscribe } from "../events.ts";
import { attached } from "../host.ts";
import type { RoomClient } from "./room-client.ts";

/** What a room offers to the rest of the library alone. */
export interface RoomInternals {
  readonly name: string;
  readonly client: RoomClient;
  /** Resolves when all the mail that waits for us now has come. */
  caughtUp(): Promise<void>;
  /** The room is about to close. What is sent now still goes out, as far as it can. */
  onClosing: Subscribe<[reason?: SignalboxError]>;
  /** Tells of each sender whose mail on this label has no listener. */
  onUnclaimed(label: string, listener: (from: string) => void): Unsubscribe;
}

export const internalsOf = (room: object): RoomInternals | undefined => attached(room, "internals");
