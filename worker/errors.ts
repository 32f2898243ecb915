/** The one error boundary: whatever a route throws becomes a coded answer here. */
import { routePath } from "hono/route";
import { errorPacket, report } from "../durable-objects/shared/faults.ts";
import { upgraded } from "../durable-objects/shared/sockets.ts";
import { type ErrorBody, statusOf } from "../protocol/errors.ts";
import { CLOSE_BROKEN, MARKER_HEADER, PLATFORM_RETRY_MS, PROTOCOL } from "../protocol/frames.ts";
import type { Context } from "./context.ts";
import { isUpgrade, subprotocols } from "./requests.ts";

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

/** A browser cannot read the status of a refused upgrade, so our client gets a socket that says why. */
function refusingSocket(protocol: string, error: ErrorBody): Response {
  const { 0: theirs, 1: ours } = new WebSocketPair();
  ours.accept();
  ours.send(errorPacket(error));
  ours.close(CLOSE_BROKEN, error.code);
  return upgraded(theirs, protocol);
}

export function onError(thrown: Error, c: Context): Response {
  const error = report(thrown, routePath(c));
  const protocol = isUpgrade(c) && subprotocols(c).find((item) => /^signalbox\.v\d+$/.test(item));
  return protocol ? refusingSocket(protocol, error) : errorResponse(c, error);
}
