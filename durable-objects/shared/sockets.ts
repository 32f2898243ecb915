/** The platform's hibernating sockets, with its sharp edges covered. */
import { PING, PONG, PROTOCOL } from "../../protocol/frames.ts";
import type { WireData } from "./json.ts";

export type { WireData };

const MAX_REASON_BYTES = 123;

export type Heartbeat = [exactText: string, answer: string];

export function answerHeartbeats(
  ctx: DurableObjectState,
  [text, answer]: Heartbeat = [PING, PONG],
): void {
  ctx.setWebSocketAutoResponse(new WebSocketRequestResponsePair(text, answer));
}

/** Gives the object's end of a new socket, and the response that hands over the other. */
export function acceptSocket(ctx: DurableObjectState): [WebSocket, Response] {
  const { 0: theirs, 1: ours } = new WebSocketPair();
  ctx.acceptWebSocket(ours);
  return [ours, new Response(null, { status: 101, webSocket: theirs })];
}

/** A browser fails an upgrade whose answer does not name a subprotocol that it offered. */
export const upgraded = (webSocket: WebSocket | null, protocol = PROTOCOL): Response =>
  new Response(null, { status: 101, webSocket, headers: { "Sec-WebSocket-Protocol": protocol } });

/** `send` throws on a socket that has begun to close. Its close event is then on the way. */
export function sendQuietly(socket: WebSocket, data: WireData): void {
  try {
    socket.send(data);
  } catch {}
}

/**
 * A closed socket stays listed until its peer answers, so its attachment is cleared: a later wake
 * must not take it for a session. A long reason would throw, so it is cut.
 */
export function closeQuietly(socket: WebSocket, code: number, reason: string): void {
  try {
    socket.serializeAttachment(null);
    socket.close(code, reason.replace(/[^ -~]/g, "?").slice(0, MAX_REASON_BYTES));
  } catch {}
}

/** What the runtime still holds for a socket. The property itself keeps its value after the end. */
export const bufferedFor = (socket: WebSocket): number =>
  socket.readyState === WebSocket.CLOSED ? 0 : socket.bufferedAmount || 0;

/** Normal closure, a page going away, and `close()` with no code. */
export const isCleanClose = (code: number): boolean =>
  code === 1000 || code === 1001 || code === 1005;
