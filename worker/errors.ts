/** The one error boundary: whatever a route throws becomes a coded answer here. */
import { routePath } from "hono/route";
import { errorPacket, report } from "../durable-objects/shared/faults.ts";
import { peerjsError } from "../durable-objects/shared/peerjs.ts";
import { sendQuietly, upgraded, type WireData } from "../durable-objects/shared/sockets.ts";
import { type ErrorBody, statusOf } from "../protocol/errors.ts";
import { CLOSE_BROKEN, MARKER_HEADER, PLATFORM_RETRY_MS, PROTOCOL } from "../protocol/frames.ts";
import type { Context } from "./context.ts";
import { isUpgrade, subprotocols } from "./requests.ts";
import { isPeerJsSocket } from "./routes/peerjs.ts";

/** Many apps call `reconnect()` as soon as they are disconnected. */
const PEERJS_PAUSE_MS = 1000;

export function errorResponse(c: Context, error: ErrorBody): Response {
  const status = statusOf(error.code) ?? 400;
  const headers = new Headers({ "Cache-Control": "no-store", [MARKER_HEADER]: PROTOCOL });
  // A refusal holds no secret, so any page may read it. A refused preflight must still fail.
  if (c.req.method !== "OPTIONS" || error.code !== "origin_not_allowed") {
    headers.set("Access-Control-Allow-Origin", "*");
    headers.set("Access-Control-Expose-Headers", `Retry-After,${MARKER_HEADER}`);
  }
  if (status === 401) headers.set("WWW-Authenticate", "Bearer");
  if (status === 429) headers.set("Retry-After", "10");
  if (status === 503) headers.set("Retry-After", `${PLATFORM_RETRY_MS / 1000}`);
  return Response.json({ error }, { status, headers });
}

/** A browser cannot read the status of a refused upgrade, so some clients get a socket that says why. */
function refusingSocket(farewell: WireData, { code }: ErrorBody, delayMs = 0): WebSocket {
  const { 0: theirs, 1: ours } = new WebSocketPair();
  ours.accept();
  const refuse = (): void => {
    sendQuietly(ours, farewell);
    if (ours.readyState === WebSocket.OPEN) ours.close(CLOSE_BROKEN, code);
  };
  if (delayMs) setTimeout(refuse, delayMs);
  else refuse();
  return theirs;
}

export function onError(thrown: Error, c: Context): Response {
  const error = report(thrown, routePath(c));
  if (!isUpgrade(c)) return errorResponse(c, error);
  const protocol = subprotocols(c).find((item) => /^signalbox\.v\d+$/.test(item));
  if (protocol) return upgraded(refusingSocket(errorPacket(error), error), protocol);
  if (!isPeerJsSocket(c)) return errorResponse(c, error);
  return new Response(null, {
    status: 101,
    webSocket: refusingSocket(peerjsError(error), error, PEERJS_PAUSE_MS),
  });
}
