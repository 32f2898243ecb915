/** The one gate. Every route that reaches an object or hands out credentials calls `admit` first. */
import type { Rights } from "../durable-objects/objects/room.ts";
import { readOnlyToken, SignalboxError } from "../protocol/errors.ts";
import { TOKEN_PREFIX } from "../protocol/frames.ts";
import type { Access, Context } from "./context.ts";
import { limitRequests } from "./rates.ts";
import { bearerToken, fromSubprotocol } from "./requests.ts";
import { type Claims, checkScope, checkToken } from "./tokens.ts";

export interface Grant {
  rights: Rights;
  /** The token's `room`. */
  scope?: string;
  sub?: string | undefined;
}

/** What a caller has shown, before it is known as whom it acts. */
export interface Credentials {
  token: string | undefined;
  claims: Claims | undefined;
}

/** The first half of `admit`, for a route that learns the id from a body, and must not read it yet. */
export async function authenticate(
  c: Context,
  room: string | undefined,
  given?: { token: string | undefined },
): Promise<Credentials> {
  const { authSecret, authAudience } = c.var.signalbox;
  // A token is `given` for a part of a request, which has been charged as a whole.
  if (!given) await limitRequests(c);
  const token =
    given?.token ??
    bearerToken(c) ??
    fromSubprotocol(c, TOKEN_PREFIX) ??
    c.req.param("signalboxToken");
  const claims = authSecret ? await checkToken(token, authSecret, authAudience) : undefined;
  if (claims) checkScope(claims, { room });
  return { token, claims };
}

/** For what is written outside a room, or before its body is read. A room checks for itself. */
export function checkWritable({ readOnly }: Rights): void {
  if (readOnly) throw readOnlyToken();
}

export async function admit(c: Context, access: Access, shown?: Credentials): Promise<Grant> {
  const { authorize } = c.var.signalbox;
  const { token, claims } = shown ?? (await authenticate(c, access.room));
  if (claims) checkScope(claims, access);
  if (authorize && (await authorize({ ...access, token }, c)) !== true) {
    throw new SignalboxError(
      "forbidden",
      "This service's own login refused the request. Sign in first",
    );
  }
  if (!claims) return { rights: {} };
  c.set("signalboxSub", claims.sub);
  const rights = { expires: claims.exp * 1000, readOnly: claims.readOnly || undefined };
  return { rights, scope: claims.room, sub: claims.sub };
}
