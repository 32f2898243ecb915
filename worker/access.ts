/** The one gate. Every route that reaches an object or hands out credentials calls `admit` first. */
import { SignalboxError } from "../protocol/errors.ts";
import { TOKEN_PREFIX } from "../protocol/frames.ts";
import type { Access, Context } from "./context.ts";
import { limitRequests } from "./rates.ts";
import { bearerToken, fromSubprotocol } from "./requests.ts";
import { checkToken } from "./tokens.ts";

export interface Grant {
  /** When the token runs out, in ms. */
  expires?: number;
  /** The token's `room`. */
  scope?: string;
  sub?: string | undefined;
}

export async function admit(c: Context, access: Access): Promise<Grant> {
  const { authSecret, authorize } = c.var.signalbox;
  await limitRequests(c);

  const token = bearerToken(c) ?? fromSubprotocol(c, TOKEN_PREFIX) ?? c.req.param("signalboxToken");
  const claims = authSecret ? await checkToken(token, authSecret, access) : undefined;
  if (authorize && (await authorize({ ...access, token }, c)) !== true) {
    throw new SignalboxError(
      "forbidden",
      "This service's own login refused the request. Sign in first",
    );
  }
  return claims ? { expires: claims.exp * 1000, scope: claims.room, sub: claims.sub } : {};
}
