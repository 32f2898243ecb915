/** The one gate. Every route that reaches an object or hands out credentials calls `admit` first. */
import * as v from "valibot";
import { isListed, needsToken } from "../durable-objects/shared/access-settings.ts";
import {
  MAX_CLAIMS_SIZE,
  type Rights,
  rightsOf,
  sizeOfClaims,
} from "../durable-objects/shared/rights.ts";
import { parse } from "../durable-objects/shared/schemas.ts";
import { readTimeScale } from "../durable-objects/shared/settings.ts";
import { checkFeedsClaim } from "../protocol/claims.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { TOKEN_PREFIX } from "../protocol/frames.ts";
import { covers, isDerivedId } from "../protocol/names.ts";
import type { Access, Context } from "./context.ts";
import { foreignOrigin } from "./origins.ts";
import { limitRequests } from "./rates.ts";
import { bearerToken, fromSubprotocol } from "./requests.ts";
import { type Claims, checkToken } from "./tokens.ts";

export interface Grant {
  rights: Rights;
  /** The token's `room`. */
  scope: string[];
  /** It has claims, a token's or those of `authorize`, and so may use no name but their `sub`. */
  isLimited: boolean;
  sub: string | undefined;
}

/** What a caller has shown, before it is known as whom it acts. */
export interface Credentials {
  token: string | undefined;
  claims: Claims | undefined;
}

/** Rights rest in a socket's attachment. No name, and no origin that can be listed, is as long as this. */
const MAX_KEPT_LENGTH = 300;

const decisionSchema = v.strictObject({
  allow: v.literal(true),
  sub: v.nullish(v.pipe(v.string(), v.normalize("NFC"))),
  feeds: v.optional(v.unknown()),
  readOnly: v.optional(v.boolean()),
});

const forbidden = (message: string): SignalboxError => new SignalboxError("forbidden", message);

function checkRoom(claims: Claims | undefined, room: string | undefined): void {
  if (claims && room !== undefined && !covers(claims.room, room))
    throw forbidden("The token is for another room. Ask for one whose `room` covers this one");
}

function checkNames(sub: string | undefined, { kind, id, user }: Access, whose: string): void {
  // PeerJS has rules of its own for ids.
  if (id !== undefined && kind !== "peerjs" && !isDerivedId(id) && sub !== id)
    throw forbidden(`To use a name as id, ${whose} \`sub\` must be that name`);
  if (user !== undefined && sub !== user)
    throw forbidden(`To act as a user, ${whose} \`sub\` must be that user`);
}

/** The first half of `admit`, for a route that learns the id from a body, and must not read it yet. */
export async function authenticate(
  c: Context,
  room: string | undefined,
  given?: { token: string | undefined },
): Promise<Credentials> {
  const settings = c.var.signalbox;
  // A token is `given` for a part of a request, which has been charged as a whole.
  if (!given) await limitRequests(c);
  const token =
    given?.token ??
    bearerToken(c) ??
    fromSubprotocol(c, TOKEN_PREFIX) ??
    c.req.param("signalboxToken");
  const claims = needsToken(settings)
    ? await checkToken(token, settings, readTimeScale(c.env))
    : undefined;
  checkRoom(claims, room);
  return { token, claims };
}

/** The token's rights, if there is one, less all that `authorize` does not give. */
function narrowed(
  c: Context,
  access: Access,
  token: Rights | undefined,
  decision: unknown,
): Rights {
  const given = parse(decisionSchema, decision, "answer from authorize", "bad_setting");
  const sub = given.sub || token?.sub;
  if (token?.sub !== undefined && token.sub !== sub)
    throw forbidden("The token is another user's than this service's own login");
  checkNames(sub, access, "the login's");
  // A browser sends cookies along with a socket, whichever site's page opens it.
  const origin = foreignOrigin(c);
  // A link or an image names no origin, and reading mail with a cursor deletes it.
  const isForeign = origin
    ? !isListed(c.var.signalbox, origin)
    : /-site$/.test(c.req.header("Sec-Fetch-Site") ?? "");
  if (sub && !token && isForeign) {
    const message =
      "With a login and no token, this page's origin must be listed in ALLOWED_ORIGINS";
    throw new SignalboxError("origin_not_allowed", message);
  }
  const feeds = [...(token?.feeds ?? [])];
  if (given.feeds !== undefined) {
    // A token with no such claim lets nobody moderate.
    if (token && !token.feeds) feeds.push([["*", "rw"]]);
    feeds.push(checkFeedsClaim(given.feeds, "In the answer from authorize,", "bad_setting"));
  }
  return {
    ...token,
    sub,
    issuedAt: token?.issuedAt ?? Date.now(),
    readOnly: token?.readOnly || given.readOnly || undefined,
    feeds: feeds.length ? feeds : undefined,
  };
}

export async function admit(c: Context, access: Access, shown?: Credentials): Promise<Grant> {
  const { authorize } = c.var.signalbox;
  const { token, claims } = shown ?? (await authenticate(c, access.room));
  checkRoom(claims, access.room);
  if (claims) checkNames(claims.sub, access, "the token's");
  const decision = authorize ? await authorize({ ...access, token }, c) : true;
  if (decision !== true && (decision as { allow?: unknown } | undefined)?.allow !== true)
    throw forbidden("This service's own login refused the request. Sign in first");
  const limits = decision === true ? claims : narrowed(c, access, claims, decision);
  const rights = rightsOf({
    ...limits,
    sub: limits?.sub?.slice(0, MAX_KEPT_LENGTH),
    origin: foreignOrigin(c)?.slice(0, MAX_KEPT_LENGTH),
  });
  if (sizeOfClaims(rights) > MAX_CLAIMS_SIZE)
    throw forbidden(
      "The `feeds` claims are too long together. Cover several labels with one pattern",
    );
  return { rights, scope: claims?.room ?? ["*"], isLimited: !!limits, sub: limits?.sub };
}
