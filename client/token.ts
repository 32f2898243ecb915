/** `signalbox/token`: for your own backend. The secret must never reach a browser. */
import { toBase64Url, toUtf8 } from "../protocol/bytes.ts";
import { checkFeedsClaim, type FeedsClaim, LATEST_TIME } from "../protocol/claims.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { checkName } from "../protocol/names.ts";
import { MIN_SECRET_LENGTH } from "../protocol/secret.ts";
import { requireWebCrypto } from "./host.ts";

export interface TokenOptions {
  /** A room's name, a prefix that ends in `*`, or a list of those. */
  room: string | string[];
  /** The name that the holder may use as its id, and as its user. */
  sub?: string | undefined;
  /** Which feeds the holder may read (`r`), publish to (`w`) and moderate (`m`). By default, all are `rw`. */
  feeds?: FeedsClaim | undefined;
  /** The holder may join, watch and read, and may send nothing. */
  readOnly?: boolean | undefined;
  /** The deployment's `AUTH_AUDIENCE`, if it has one. */
  aud?: string | undefined;
  /** One hour by default. */
  ttlSeconds?: number | undefined;
}

const part = (value: unknown): string => toBase64Url(toUtf8(JSON.stringify(value)));

/** Signs an HS256 JWT with the deployment's `AUTH_SECRET`. */
export async function createToken(secret: string, options: TokenOptions): Promise<string> {
  if (typeof secret !== "string" || secret.trim().length < MIN_SECRET_LENGTH) {
    const message = `The first argument must be AUTH_SECRET, of ${MIN_SECRET_LENGTH} characters or more`;
    throw new SignalboxError("bad_request", message);
  }
  requireWebCrypto();
  const checkRoom = (name: unknown): string => checkName(name, "token's room");
  const given = options?.room;
  const rooms = Array.isArray(given) && given.length ? given.map(checkRoom) : checkRoom(given);
  const { ttlSeconds = 3600, readOnly, feeds, aud } = options;
  // A deployment of version 0.2 would ignore `feeds`, and allow all. It refuses a token with a list of rooms.
  const room = feeds === undefined ? rooms : [rooms].flat();
  if (feeds !== undefined) checkFeedsClaim(feeds, "The option", "bad_request");
  if (!(Number.isFinite(ttlSeconds) && ttlSeconds > 0)) {
    throw new SignalboxError("bad_request", "ttlSeconds must be a number above 0");
  }
  if (readOnly !== undefined && typeof readOnly !== "boolean") {
    throw new SignalboxError("bad_request", "readOnly must be true or false");
  }
  const sub = options.sub === undefined ? undefined : checkName(options.sub, "token's sub");
  // With its fraction, so that one which is made in the second of a revocation is judged rightly.
  const iat = Date.now() / 1000;
  const exp = Math.min(Math.ceil(iat + ttlSeconds), LATEST_TIME - 1);

  const signed = `${part({ alg: "HS256", typ: "JWT" })}.${part({ room, sub, aud, feeds, readOnly, iat, exp })}`;
  const algorithm = { name: "HMAC", hash: "SHA-256" };
  const key = await crypto.subtle.importKey("raw", toUtf8(secret.trim()), algorithm, false, [
    "sign",
  ]);
  const signature = await crypto.subtle.sign("HMAC", key, toUtf8(signed));
  return `${signed}.${toBase64Url(new Uint8Array(signature))}`;
}
