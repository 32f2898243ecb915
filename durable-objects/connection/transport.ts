import { bufferedFor, closeQuietly, sendQuietly, type WireData } from "../shared/sockets.ts";

export type Platform = Pick<
  DurableObjectState,
  "id" | "getWebSockets" | "getWebSocketAutoResponseTimestamp" | "abort"
>;

/** What carries a session: a hibernating socket, or a run of HTTP polls. */
export interface Transport {
  readonly kind: "websocket" | "http";
  send(data: WireData): void;
  /** The bytes that were sent and have not yet left. */
  buffered(): number;
  /** Keeps what the session needs to outlive hibernation. */
  save(attachment: object): void;
  close(code: number, reason: string): void;
  /** The time of the last heartbeat, or 0. */
  heardAt(): number;
}

export const socketTransport = (
  platform: Platform,
  socket: WebSocket,
  onClosed: () => void,
): Transport => ({
  kind: "websocket",
  send: (data) => sendQuietly(socket, data),
  buffered: () => bufferedFor(socket),
  save: (attachment) => socket.serializeAttachment(attachment),
  heardAt: () => platform.getWebSocketAutoResponseTimestamp(socket)?.getTime() ?? 0,
  close(code, reason) {
    onClosed();
    closeQuietly(socket, code, reason);
  },
});
