import type { SignalboxError } from "../../protocol/errors.ts";
import type { Subscribe } from "../events.ts";
import type { ServiceOptions } from "../service.ts";

/** Any JSON value, with bytes at any depth. Its shape is the app's own business. */
// biome-ignore lint/suspicious/noExplicitAny: as in MessageEvent, a cast at every use helps nobody.
export type Data = any;

/** Checked against the type that the caller names, and never a source of it. `NoInfer`, for older compilers. */
export type Given<Type> = [Type][Type extends unknown ? 0 : never];

export interface MessageInfo {
  /** The sender's id, as the server knows it. */
  from: string;
  /** The user that the sender joined as, if any. */
  user?: string | undefined;
  /** The message's number in this mailbox. A live message has none. */
  seq?: number | undefined;
}

/** Mail was lost: `first` to `last` expired, or the mailbox was deleted or restored, and all that it has follows. */
export type Gap = { reason: "expired"; first: number; last: number } | { reason: "reset" };

/** What `storedOutbox` of `signalbox/offline` gives. */
export interface StoredOutbox {
  /** Deletes all that is kept, of every room and user. It is for a logout. */
  clear(): Promise<void>;
}

export interface JoinOptions<Meta = unknown> extends ServiceOptions {
  /** A name to join as. Anyone who may enter the room may take it. */
  id?: string | undefined;
  /** Gives an id that only holders of this secret can take. Random by default. */
  secret?: string | undefined;
  /** The person, who may be here on any number of connections. With tokens on, the token's `sub`. */
  user?: string | undefined;
  meta?: Meta | undefined;
  /** Mail up to this number was handled in an earlier run. */
  deliveredUpTo?: number | undefined;
  /** Joining and leaving store nothing, and so cost less. The room then keeps no `lastSeen`. */
  transient?: boolean | undefined;
  /** With this much waiting to be sent, `send` is refused with `buffer_full`. 256 MiB by default. */
  maxBufferedBytes?: number | undefined;
  /** Keeps what is not yet stored across a reload. It needs a `user`, an `id` or a `secret`. */
  outbox?: StoredOutbox | undefined;
  /** How long the first join may take. For `joinRoom`, 15 s by default. */
  timeoutMs?: number | undefined;
  /** Aborting it gives up the join, or closes the room. */
  signal?: AbortSignal | undefined;
}

export interface Peer<Meta = Data> {
  /** The user that it joined as, if any. */
  user?: string | undefined;
  meta: Meta;
  /** The server's time, in ms, when it last told us of this member. */
  lastSeen: number;
}

export interface PresenceEvent<Meta = Data> extends Peer<Meta> {
  type: "join" | "update" | "leave";
  id: string;
}

export interface SendOptions {
  /** Only if the recipient is connected now, and without storing it. */
  live?: boolean | undefined;
}

/** What a room and its channels have in common. */
export interface Endpoint<Message = Data> {
  /** A message is acknowledged once its listeners have returned, or their promises have settled. */
  onMessage: Subscribe<[data: Message, info: MessageInfo]>;
  onGap: Subscribe<[gap: Gap]>;
  onError: Subscribe<[error: SignalboxError]>;
  /** The connection is back. */
  onUp: Subscribe<[]>;
  /** The connection is lost, and the client is getting it back. */
  onDown: Subscribe<[reason: SignalboxError]>;
  /** The end, for good. There is no reason after your own `close`. */
  onClose: Subscribe<[reason?: SignalboxError]>;
  readonly isConnected: boolean;
  /** Bytes that were sent and are not yet stored. */
  readonly bufferedAmount: number;
  /** All mail up to this number has been handled. */
  readonly deliveredUpTo: number;
  /** Resolves when all that was sent so far is stored. */
  flush(): Promise<void>;
  close(): void;
}

/** A durable TxLike to one member. */
export interface Channel<Message = Data> extends Endpoint<Message> {
  /** Throws at once for data that cannot travel, and `NC_TX_SEND` after `close`. */
  send(data: Message, options?: SendOptions): Promise<void>;
}

export interface Room<Message = Data, Meta = Data> extends Endpoint<Message> {
  /** For a room that `openRoom` gave with no `id`, it is "" until the first welcome. */
  readonly id: string;
  readonly user: string | undefined;
  /** The others who are here now. */
  readonly peers: ReadonlyMap<string, Peer<Meta>>;
  readonly transport: "websocket" | "http";
  /** Resolves when the server has stored the message. `to` may be offline, or never seen. */
  send(to: string, data: Message, options?: SendOptions): Promise<void>;
  /** A live message to everyone else. */
  broadcast(data: Message): void;
  setMeta(meta: Meta): void;
  /** Its rights apply to the open connection at once. If it is refused, this rejects and the room closes. */
  setToken(token: ServiceOptions["token"]): Promise<void>;
  onPresence: Subscribe<[event: PresenceEvent<Meta>]>;
  /** Labels keep uses apart. Without one, this is the plain mail to and from that member. */
  channel<Own = Message>(peerId: string, label?: string): Channel<Own>;
}
