/** A session as the room's rules see it, whatever its dialect and transport. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import type { RoomEvent } from "../../protocol/frames.ts";

/** The entries of the feed with this key have gone out up to `sent`. A page of history ends at `until`. */
export type Subscription = [tag: number, key: string, sent: number, until?: number];

/** A session's place in the room. It is kept in the attachment, so it outlives hibernation. */
export interface Seat {
  id: string;
  user?: string | undefined;
  client: string;
  attempt: number;
  meta?: Bytes | undefined;
  /** The silence after which it is dropped, in ms. Unset for clients that send no heartbeats. */
  lease?: number | undefined;
  /** When its client first joined. Of two that want one id, the later has it. */
  since: number;
  /** The life that a transient member was welcomed with, for when there is mail to it or from it. */
  unstoredLife?: string | undefined;
  /** Mail up to this number has gone out on this connection. Unset until it asks for mail. */
  sent?: number | undefined;
  /** It wants to be told, under this tag, when mail up to `upTo` has gone out. */
  sync?: { tag: number; upTo: number } | undefined;
  /** It holds mail that a full mailbox refused, and wants to hear of space. */
  blocked?: boolean;
  subscriptions?: Subscription[] | undefined;
}

export interface MemberSession {
  seat: Seat | undefined;
  /** Its token lets it send nothing. */
  readonly readOnly: boolean | undefined;
  /** When the client was last heard, heartbeats included. */
  seenAt(): number;
  /** Ends the session if its token has expired, and says whether it is still open. */
  isOpen(): boolean;
  /** Whether mail of this size may go out now. If not, the session asks for it when it may. */
  canTake(size: number): boolean;
  tell(event: RoomEvent): void;
  /** Its client has shown a token that lasts until then. */
  renew(expires: number | undefined): void;
  /** Keeps changes to the seat. */
  save(): void;
  /** Closes the connection with a reason. It then leaves the room, unless its seat is gone. */
  end(error: SignalboxError): void;
}

export type Seated = MemberSession & { seat: Seat };
