/** Where an outbox is kept, and how the pages that share that take turns. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Unsubscribe } from "../events.ts";
import type { Recipient } from "../log/outbox.ts";
import type { RoomClient } from "../room/client.ts";

/** One batch that is not yet stored in its room. This is a released format. */
export interface KeptBatch {
  /** Whose it is, which page made it, and its place among that page's batches. */
  key: [scope: string, client: string, order: number];
  identity: RoomClient["identity"];
  /** When that page opened the room, by its own clock. */
  openedAt: number;
  to: Recipient;
  bytes: Bytes;
  /** Once it may have gone out: its number, and the server's time then. */
  n?: number | undefined;
  sentAt?: number | undefined;
}

/**
 * A page that has this `client` has the room open, and the others reply. With no `scope`, the store has been
 * cleared, which is already `knownTo` some.
 */
export type Notice = { scope?: string; client?: string; isReply?: boolean; knownTo?: string[] };

export interface Store {
  /** In the order of their keys. With a `client`, that page's alone. */
  load(scope: string, client?: string): Promise<KeptBatch[]>;
  /** All or nothing, and in the order of the calls. */
  write(puts: KeptBatch[], deletes: KeptBatch["key"][]): Promise<void>;
  clear(): Promise<void>;
  /** Runs `work` once no other page has this lock. A page that dies lets go of its locks. */
  withLock(name: string, signal: AbortSignal, work: () => Promise<void>): Promise<void>;
  /** To every listener, in this page and in others. */
  announce(notice: Notice): void;
  listen(listener: (notice: Notice) => void): Unsubscribe;
}
