/** Checking the HS256 tokens that `AUTH_SECRET` calls for. */
import { verify } from "hono/jwt";
import * as v from "valibot";
import { tokenExpired } from "../durable-objects/shared/faults.ts";
import { parse } from "../durable-objects/shared/schemas.ts";
import { toUtf8 } from "../protocol/bytes.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { covers, isDerivedId } from "../protocol/names.ts";
import type { Access } from "./context.ts";

/** The clock of the backend that signs may be this far ahead of ours. */
const LEEWAY_SECONDS = 60;

const claimsSchema = v.object({
  exp: v.pipe(v.number(), v.finite()),
  nbf: v.optional(v.number()),
  aud: v.optional(v.unknown()),
  room: v.pipe(v.string(), v.nonEmpty(), v.normalize("NFC")),
  sub: v.optional(v.pipe(v.string(), v.normalize("NFC"))),
  readOnly: v.optional(v.boolean()),
});

export type Claims = v.InferOutput<typeof claimsSchema>;

async function verified(token: string, secret: string): Promise<unknown> {
  try {
    // Imported here because Hono takes a secret that happens to contain "PUBLIC" for a PEM key.
    const algorithm = { name: "HMAC", hash: "SHA-256" };
    const key = await crypto.subtle.importKey("raw", toUtf8(secret), algorithm, false, ["verify"]);
    // Times are judged after the signature, so that only a true token is ever called expired.
    return await verify(token, key, { alg: "HS256", exp: false, nbf: false, iat: false });
  } catch {
    // Hono's messages quote the token, so they go nowhere.
    const message = "The token is not a valid HS256 JWT signed with the server's AUTH_SECRET";
    throw new SignalboxError("unauthorized", message);
  }
}

export async function checkToken(
  token: string | undefined,
  secret: string,
  audience: string | undefined,
): Promise<Claims> {
  if (!token)
    throw new SignalboxError("unauthorized", "This service needs a token. Pass one as `token`");
  const claims = parse(claimsSchema, await verified(token, secret), "token", "unauthorized");
  if (claims.exp * 1000 <= Date.now()) throw tokenExpired();
  const early = Math.ceil((claims.nbf ?? 0) - Date.now() / 1000);
  if (early > LEEWAY_SECONDS) {
    const message = `The token is not valid for another ${early} s (nbf). Check the clock of what signed it`;
    throw new SignalboxError("unauthorized", message);
  }
  if (audience !== undefined && ![claims.aud].flat().includes(audience)) {
    const message =
      "The token is for another service: its `aud` must be the server's AUTH_AUDIENCE";
    throw new SignalboxError("unauthorized", message);
  }
  return claims;
}

export function checkScope(claims: Claims, { room, id, user }: Omit<Access, "kind">): void {
  if (room !== undefined && !covers(claims.room, room)) {
    throw new SignalboxError(
      "forbidden",
      "The token is for another room. Ask for one whose `room` covers this one",
    );
  }
  if (id !== undefined && !isDerivedId(id) && claims.sub !== id) {
    throw new SignalboxError(
      "forbidden",
      "To use a name as id, the token's `sub` must be that name",
    );
  }
  if (user !== undefined && claims.sub !== user) {
    throw new SignalboxError("forbidden", "To act as a user, the token's `sub` must be that user");
  }
}
