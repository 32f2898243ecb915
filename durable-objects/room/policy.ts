import type { FeedName } from "../../protocol/feeds.ts";
import type { CheckedBatch } from "../log/batches.ts";
import type { Log } from "../log/log.ts";
import type { Sender } from "../log/rows.ts";
import type { Member } from "./participant.ts";

export type Destination = { type: "mail"; to: string } | { type: "entry"; to: FeedName };

/** A kind of log, as the write path sees it. Mailboxes are one, and feeds the other. */
export interface Policy<Name> {
  /** The name under which the log's readers are indexed. */
  keyOf(name: Name): string;
  find(name: Name): Log | undefined;
  /** For a log that does not exist: up to when an earlier one of its name may have had batches. */
  forgottenUpTo(): number;
  /** Throws unless there is space. `waiter` keeps what is refused, and is told when to try again. */
  checkSpace(name: Name, from: Sender, batch: CheckedBatch, waiter: Member | undefined): void;
  /** Within a transaction, calls `append` with the log, which is made if need be. */
  open<Result>(name: Name, append: (log: Log) => Result): Result;
}
