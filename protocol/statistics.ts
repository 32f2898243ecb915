/** The answer of `GET /v1/admin/rooms/<room>`. It holds no payload and no `meta`. */
export interface Statistics {
  members: { online: number; remembered: number };
  /** Connections, guests of the other dialects included. */
  transports: { websocket: number; http: number };
  /** Unacknowledged mail. `bytes` is what counts against the limits; `oldest` is a time in ms. */
  mail: { messages: number; bytes: number; oldest: number | null };
  /** What a DCP vault has stored. */
  records: { count: number; bytes: number };
}
