/** `ALLOWED_ORIGINS` and CORS. Browsers do not apply CORS to upgrades, so the check is our own. */
import type { Next } from "hono";
import { cors } from "hono/cors";
import { isListed } from "../durable-objects/shared/access-settings.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { MARKER_HEADER } from "../protocol/frames.ts";
import type { Context } from "./context.ts";
import { isUpgrade } from "./requests.ts";

const options = {
  allowMethods: ["GET", "HEAD", "PUT", "POST", "DELETE"],
  exposeHeaders: ["ETag", "Retry-After", MARKER_HEADER],
  maxAge: 86_400,
};
const toAnyOrigin = cors(options);
const toThisOrigin = cors({ ...options, origin: (origin) => origin });

/** Programs send no Origin, and the deployment's own pages are always welcome. */
export function foreignOrigin(c: Context): string | undefined {
  const origin = c.req.header("Origin")?.toLowerCase();
  return origin && origin !== new URL(c.req.url).origin ? origin : undefined;
}

export function checkOrigin(c: Context, next: Next): ReturnType<typeof toAnyOrigin> {
  const { origins } = c.var.signalbox;
  const origin = origins && foreignOrigin(c);
  if (origin && !isListed(c.var.signalbox, origin)) {
    throw new SignalboxError(
      "origin_not_allowed",
      "This page's origin may not use the service. Add it to ALLOWED_ORIGINS",
    );
  }
  if (isUpgrade(c)) return next();
  return (origins ? toThisOrigin : toAnyOrigin)(c, next);
}
