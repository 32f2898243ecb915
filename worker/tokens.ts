/** Checking the HS256 tokens that `AUTH_SECRET` calls for. */
import { verify } from "hono/jwt";
import * as v from "valibot";
import { tokenExpired } from "../durable-objects/dismissals.ts";
import { parse } from "../durable-objects/schemas.ts";
import { toUtf8 } from "../protocol/bytes.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { covers, isDerivedId } from "../protocol/names.ts";
import type { Access } from "./context.ts";

const claimsSchema = v.object({
  exp: v.pipe(v.number(), v.finite()),
  room: v.pipe(v.string(), v.nonEmpty(), v.normalize("NFC")),
  sub: v.optional(v.pipe(v.string(), v.normalize("NFC"))),
});

export type Claims = v.InferOutput<typeof claimsSchema>;

async function verified(token: string, secret: string): Promise<unknown> {
  try {
    // Imported here because Hono takes a secret that happens to contain "PUBLIC" for a PEM key.
    const algorithm = { name: "HMAC", hash: "SHA-256" };
    const key = await crypto.subtle.importKey("raw", toUtf8(secret), algorithm, false, ["verify"]);
    // `exp` is judged after the signature, so that only a true token is ever called expired.
    return await verify(token, key, { alg: "HS256", exp: false, iat: false });
  } catch {
    // Hono's messages quote the token, so they go nowhere.
    const message = "The token is not a valid HS256 JWT signed with the server's AUTH_SECRET";
    throw new SignalboxError("unauthorized", message);
  }
}

export async function checkToken(
  token: string | undefined,
  secret: string,
  { room, id }: Access,
): Promise<Claims> {
  if (!token)
    throw new SignalboxError("unauthorized", "This service needs a token. Pass one as `token`");
  const claims = parse(claimsSchema, await verified(token, secret), "token", "unauthorized");
  if (claims.exp * 1000 <= Date.now()) throw tokenExpired();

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
  return claims;
}
