import type { FeedName } from "./feeds.ts";

export interface FeedStatistics extends FeedName {
  /** How many are kept, and the newest one's number. */
  entries: number;
  last: number;
  bytes: number;
  oldest: number | null;
  subscribers: number;
}

/** The answer of `GET /v1/admin/rooms/<room>`. It holds no payload and no `meta`. */
export interface Statistics {
  members: { online: number; remembered: number };
  /** Connections, guests of the other dialects included. */
  transports: { websocket: number; http: number };
  /** Unacknowledged mail. `bytes` is what counts against the limits; `oldest` is a time in ms. */
  mail: { messages: number; bytes: number; oldest: number | null };
  feeds: FeedStatistics[];
  /** Idempotency keys, or what a DCP vault has stored. */
  records: { count: number; bytes: number };
  /** For each receiver of events that has had any. `problem` is why its latest delivery failed. */
  events?: Record<string, { waiting: number; failures: number; problem?: string | undefined }>;
  /** Set once the room has had a push subscription. */
  push?: { subscriptions: number } | undefined;
}
