/**
 * The native protocol, which `docs/protocol.md` describes. What travels is a packet: an array of
 * frames, encoded as one value.
 */
import type { Bytes } from "./bytes.ts";
import type { ErrorBody, ErrorCode } from "./errors.ts";
import type { FeedName, Position } from "./feeds.ts";
import type { IceAnswer } from "./ice.ts";

export const PROTOCOL = "signalbox.v1";
/** A browser can set no header on an upgrade but the subprotocols, so these travel there. */
export const HELLO_PREFIX = "hello.";
export const TOKEN_PREFIX = "token.";

/** Offered in place of a hello, it asks for a socket that only echoes up to this many bytes. */
export const TRIAL = "trial";
export const TRIAL_BYTES = 20_000;

/** Every HTTP answer has this header, by which it is told from that of whatever stands between. */
export const MARKER_HEADER = "Signalbox-Protocol";

/** What came after version 0.1. Each end uses one only if the other has named it. */
export const FEATURES = ["parts", "last", "polls", "sync", "feeds", "skip"] as const;
export type Feature = (typeof FEATURES)[number];
/**
 * What an HTTP request brings. If the hello names "replies", uploads bring packets too, and since two
 * answers may then overtake each other, those that hold any are numbered from 0.
 */
export type HttpAnswer = Bytes[] | { n: number; packets: Bytes[] };
/** How many sessions may share one poll. */
export const MAX_SHARED_POLLS = 30;

/** The runtime answers this exact text by itself, without waking the object. */
export const PING = "ping";
export const PONG = "pong";

/** What a slot's socket says when there is no value. A value comes as a binary frame. */
export const SLOT_EMPTY = '[{"type":"empty"}]';

export const HEARTBEAT_MS = 10_000;
/**
 * Silence for this long is a leave. Less one heartbeat it is still over 10 s, the quiet that an
 * object needs between two sweeps in order to hibernate.
 */
export const LEASE_MS = 22_000;
/** Outlasts two heartbeats of a hidden tab, whose timers fire once a minute. */
export const HIDDEN_LEASE_MS = 150_000;
/** How long a member whose connection broke stays in rosters, so that a reconnect is no leave. */
export const GRACE_MS = 10_000;
/** How long the Worker holds an HTTP poll at most. Each poll renews the lease. */
export const POLL_MS = 18_000;

/** The least wait after the platform has refused work. */
export const PLATFORM_RETRY_MS = 180_000;

/** The close code of a client that means to come back, and of a server that ends a connection. */
export const CLOSE_BROKEN = 4000;

/** What each message costs a mailbox beyond its size, so that empty ones are not free. */
export const MESSAGE_CHARGE = 32;
/** A sender adds no more frames to a packet once their batches have this many bytes. */
export const PACKET_BYTES: number = 1 << 20;
/** The most frames in a packet, and the most ranges in an acknowledgement. */
export const MAX_ITEMS = 1000;

/** The first and last sequence number, both included. */
export type Range = [first: number, last: number];

export interface Hello {
  id?: string | undefined;
  secret?: string | undefined;
  user?: string | undefined;
  /** Random, and the same for as long as this client runs. Batch numbers count within it. */
  client: string;
  /** Rises with each connection, so that one that was held up cannot displace a later one. */
  attempt?: number | undefined;
  /** From the last welcome, so that a client that returns does not displace a newer one. */
  since?: number | undefined;
  /** From the last welcome. With it `after` means "received"; without it, "handled". */
  life?: string | undefined;
  after?: number | undefined;
  /** An encoded value. */
  meta?: Bytes | undefined;
  lease?: number | undefined;
  transient?: boolean | undefined;
  features?: string[] | undefined;
  /** The first packet, which the room takes if its welcome says `early`. */
  packet?: Bytes | undefined;
}

/** Some bytes of a packet of this `size`, from the offset `at`. */
export interface Part {
  size: number;
  at?: number | undefined;
  bytes: Bytes;
}

/** The frames of the feature "parts", which are the same both ways. */
export type LinkFrame =
  ({ type: "part" } & Part) | { type: "probe"; tag: number } | { type: "echo"; tag: number };

export const isLinkFrame = (frame: { type: string }): frame is LinkFrame =>
  frame.type === "part" || frame.type === "probe" || frame.type === "echo";

/** What a reader wants of a feed. With nothing set, it is what is published from now on. */
export interface Selection {
  after?: Position | undefined;
  /** Without `after`: this many entries from before now, or from before `before`. */
  last?: number | undefined;
  /** The server's time that counts as now, for a reader that could not ask when it wanted to. */
  asOf?: number | undefined;
  /** It is a page of history, and ends before this place, or with `null`, now. */
  before?: Position | null | undefined;
}

/** What a room says of one subscription. */
export type FeedEvent = { tag: number } & (
  | {
      type: "position";
      life: string;
      /** Delivery goes on after this number. */
      after: number;
      /** The reader's place is from another life. */
      reset: boolean;
      /** For a page, its last number. */
      until?: number | undefined;
      /** For a subscription, the number of the newest entry as it begins. */
      last?: number | undefined;
      /** Whether there are entries before those that it will get. */
      more?: boolean | undefined;
    }
  | {
      type: "entries";
      life: string;
      seq: number;
      from: string;
      user?: string | undefined;
      time: number;
      batch: Bytes;
    }
  /** What the reader has not had, up to this number, is gone. */
  | { type: "missed"; life: string; first?: number; last: number; reason: "expired" | "deleted" }
);

/** A batch for a mailbox or a feed. `prev` must be stored there first, if one is outstanding. */
export interface Numbered {
  n: number;
  prev?: number | undefined;
  /** For one that is sent again: the server's time when it first went out, or a little earlier. */
  sentAt?: number | undefined;
  /** Messages that are refused may be left out, and the others stored. */
  apart?: boolean | undefined;
  batch: Bytes;
}

/** What is said of a batch that has been stored. For a feed, the position is that of the first entry. */
export interface Stored extends Partial<Position> {
  rejected?: Rejection[] | undefined;
}

/** A message that was left out of its batch. `index` is its place there, from 0. */
export type Rejection = { index: number } & ErrorBody;

export type ClientFrame =
  | LinkFrame
  | ({ type: "send"; to: string } & Numbered)
  | ({ type: "publish"; feed: FeedName } & Numbered)
  | ({ type: "subscribe"; tag: number; feed: FeedName } & Selection)
  | { type: "unsubscribe"; tag: number }
  | { type: "live"; to?: string | undefined; batch: Bytes }
  | { type: "ack"; ranges: Range[] }
  | { type: "mark"; tag: number }
  | { type: "meta"; meta?: Bytes | undefined }
  | { type: "lease"; ms: number }
  | { type: "sweep" }
  | { type: "sync"; tag: number }
  | { type: "bye" };

export interface PeerEntry {
  id: string;
  user?: string | undefined;
  meta?: Bytes | undefined;
  lastSeen: number;
}

export interface Welcome {
  type: "welcome";
  id: string;
  user?: string | undefined;
  /** Its token lets it send nothing. */
  readOnly?: boolean | undefined;
  /** The server's time. */
  now: number;
  /** When this client first joined. */
  since?: number;
  /** Names this mailbox's numbering. It changes when the mailbox is made anew, or restored. */
  life: string;
  /** Delivery goes on after this number. */
  after: number;
  /** The cursor in the hello belongs to another life. */
  reset: boolean;
  peers: PeerEntry[];
  /** Milliseconds until a sweep is worth prompting. */
  due: number;
  limits: {
    message: number;
    meta: number;
    batch: number;
    frames: number;
    apart?: boolean | undefined;
  };
  /** The packet of the hello has been taken. */
  early?: boolean | undefined;
  /** The answer of `/v1/ice`, if it holds no credentials. */
  ice?: IceAnswer | undefined;
  features?: string[];
  /** Milliseconds until the token runs out, if there is one and it can be renewed. */
  expiresIn?: number | undefined;
}

/** What a room has to say to a member, in any dialect. */
export type RoomEvent =
  | Welcome
  | FeedEvent
  | ({ type: "unsubscribed"; tag: number } & ErrorBody)
  | { type: "mail"; from: string; user?: string | undefined; seq: number; batch: Bytes }
  /** These numbers have expired, or were acknowledged earlier. */
  | { type: "gap" | "skip"; first: number; last: number }
  | { type: "live"; from: string; user?: string | undefined; batch: Bytes }
  | { type: "space"; to?: string | undefined }
  | ({ type: "here"; update?: true } & PeerEntry)
  | { type: "left"; id: string; lastSeen: number; grace: number }
  | { type: "due"; ms: number }
  /** All mail that was waiting when this was asked for has gone before it. */
  | { type: "synced"; tag: number };

export type ServerFrame =
  | LinkFrame
  | RoomEvent
  | ({ type: "stored"; to: string; n: number } & Stored)
  | ({ type: "refused"; to: string; n: number } & ErrorBody)
  /** Its `prev` is not stored there, so it was ignored. */
  | { type: "early"; to?: string; feed?: FeedName; n: number }
  | ({ type: "published"; feed: FeedName; n: number } & Position & Stored)
  | ({ type: "unpublished"; feed: FeedName; n: number } & ErrorBody)
  | { type: "acked" }
  | { type: "mark"; tag: number }
  | { type: "slow"; ms: number }
  | ({ type: "error"; cause?: ErrorCode } & ErrorBody);

/** The answer to a renewal: the rights that the session now has. */
export type Renewal = Pick<Welcome, "expiresIn" | "readOnly">;
