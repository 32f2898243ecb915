/** A session as the room sees it, whatever its dialect and transport. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { RoomEvent } from "../../protocol/frames.ts";
import type { Reader, Recipient } from "../log/readers.ts";
import type { Rights } from "../shared/rights.ts";

/** Who a session is, while it holds an id. It is kept in the attachment, so it outlives hibernation. */
export interface Membership {
  id: string;
  user?: string | undefined;
  client: string;
  attempt: number;
  meta?: Bytes | undefined;
  /** The silence after which it is dropped, in ms. Unset for clients that send no heartbeats. */
  lease?: number | undefined;
  /** When its client first joined. Of two that want one id, the later has it. */
  since: number;
  /** The epoch that a transient member was welcomed with, for when there is mail to it or from it. */
  unstoredEpoch?: string | undefined;
  /** It wants to be told, under this tag, when mail up to `upTo` has gone out. */
  sync?: { tag: number; upTo: number } | undefined;
  /** It holds mail that a full mailbox refused, and wants to hear of space. */
  blocked?: boolean;
}

export interface Sized {
  readonly length: number;
}

export interface Participant extends Recipient {
  readonly rights: Rights;
  /** Set for a member. A guest has no id and no mailbox, and has the names of its `groups` instead. */
  member: Membership | undefined;
  groups: string[] | undefined;
  /** Its mailbox's reader, and its subscriptions. The next to be served is first. */
  readonly readers: Set<Reader>;
  /** When the client was last heard, heartbeats included. */
  seenAt(): number;
  /** Ends the session if its token has expired, and says whether it is still open. */
  isOpen(): boolean;
  /** For a member. The same list may go to many, and is then encoded once. */
  tell(events: RoomEvent[]): void;
  /** For a guest. */
  write(text: string): void;
  /** Counts something that waits in memory for it, until `release`. A deploy would lose that. */
  hold(thing: Sized): void;
  release(thing: Sized): void;
  /** Keeps changes to its membership, groups and readers. */
  save(): void;
  /** If frames of its client wait for its turn, resolves once they have been handled. */
  handled(): Promise<void> | undefined;
  /** Closes the connection with a reason. It then leaves the room. */
  end(error: unknown): void;
}

export type Member = Participant & { member: Membership };
