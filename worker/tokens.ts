/** Checking tokens: HS256 ones that are signed with `AUTH_SECRET`, and a login provider's. */
import type { JWSHeaderParameters } from "jose";
import { decodeProtectedHeader } from "jose/decode/protected_header";
import { compactVerify } from "jose/jws/compact/verify";
import * as v from "valibot";
import type { AccessSettings, Provider } from "../durable-objects/shared/access-settings.ts";
import { tokenExpired } from "../durable-objects/shared/faults.ts";
import { isRecord, parseJson } from "../durable-objects/shared/json.ts";
import type { Rights } from "../durable-objects/shared/rights.ts";
import { parse } from "../durable-objects/shared/schemas.ts";
import { toUtf8 } from "../protocol/bytes.ts";
import { checkFeedsClaim, LATEST_TIME } from "../protocol/claims.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { ProviderKeys } from "./provider-keys.ts";

/** The clock of the backend that signs may be this far ahead of ours. */
const LEEWAY_SECONDS = 60;
const PROVIDER_ALGORITHMS = ["RS256", "ES256"];

const text = v.pipe(v.string(), v.normalize("NFC"));
const claimsSchema = v.object({
  exp: v.pipe(v.number(), v.finite()),
  nbf: v.optional(v.number()),
  room: v.pipe(v.array(v.pipe(text, v.nonEmpty())), v.nonEmpty()),
  sub: v.optional(text),
  readOnly: v.optional(v.boolean()),
});

export interface Claims extends Rights {
  room: string[];
}

type Payload = Record<string, unknown>;

const refuse = (cause: string): SignalboxError => new SignalboxError("unauthorized", cause);

function headerOf(token: string): JWSHeaderParameters {
  try {
    if (token.split(".").length === 3) return decodeProtectedHeader(token);
  } catch {
    // It has the same remedy.
  }
  throw refuse("The token is not a JWT: three parts in base64url, with dots between");
}

/** Undefined unless this key has signed it. */
async function payloadOf(token: string, key: CryptoKey | Uint8Array): Promise<Payload | undefined> {
  // jose's messages go nowhere, since they may quote the token.
  const verified = await compactVerify(token, key).catch(() => undefined);
  const payload = verified && parseJson(verified.payload);
  if (verified && !isRecord(payload)) throw refuse("The token's claims are not a JSON object");
  return payload as Payload | undefined;
}

function checkAudience({ aud }: Payload, wanted: string | undefined, setting: string): void {
  if (wanted !== undefined && ![aud].flat().includes(wanted))
    throw refuse(`The token is for another service: its \`aud\` must be the server's ${setting}`);
}

async function fromSecret(token: string, { secrets }: AccessSettings): Promise<Claims> {
  for (const { secret, audience, signer } of secrets) {
    const payload = await payloadOf(token, toUtf8(secret));
    if (!payload) continue;
    const claims = claimsOf(payload, signer);
    checkAudience(payload, audience, "AUTH_AUDIENCE");
    return claims;
  }
  throw refuse("The token is not a valid HS256 JWT signed with the server's AUTH_SECRET");
}

/** With these characters escaped, no user's pattern can cover another's. */
const escaped = (sub: string): string =>
  sub.replace(/[%*/:]/g, (each) => `%${each.charCodeAt(0).toString(16).toUpperCase()}`);

function withDefaults(payload: Payload, { room, feeds, readOnly }: Provider["defaults"]): Payload {
  const { sub } = payload;
  // A pattern for its user gives nothing to a token that has none.
  const fill = (pattern: string): string[] => {
    if (typeof sub === "string" && sub) return [pattern.split("{sub}").join(escaped(sub))];
    return pattern.includes("{sub}") ? [] : [pattern];
  };
  const patterns = new Map<string, string>();
  for (const [pattern, letters] of Object.entries(feeds ?? {}))
    for (const each of fill(pattern)) patterns.set(each, (patterns.get(each) ?? "") + letters);
  const defaults = {
    room: room && [room].flat().flatMap(fill),
    feeds: feeds && Object.fromEntries(patterns),
    readOnly,
  };
  return { ...defaults, ...payload };
}

async function fromProvider(token: string, keys: CryptoKey[], provider: Provider): Promise<Claims> {
  if (!keys.length)
    throw refuse("The token's key (`kid`) is not among those at AUTH_JWKS_URL for its algorithm");
  let payload: Payload | undefined;
  for (const key of keys) payload ??= await payloadOf(token, key);
  if (!payload) throw refuse("The token's signature is not that of the key at AUTH_JWKS_URL");
  if (payload.iss !== provider.issuer)
    throw refuse("The token is from another issuer: its `iss` must be exactly AUTH_JWKS_ISSUER");
  checkAudience(payload, provider.audience, "AUTH_JWKS_AUDIENCE");
  const filled = withDefaults(payload, provider.defaults);
  if (filled.room === undefined)
    throw refuse("The token has no `room`. Give the provider's tokens one in AUTH_DEFAULT_CLAIMS");
  return claimsOf(filled, provider.signer);
}

/** Times are judged after the signature, so that only a true token is ever called expired. */
function claimsOf(payload: Payload, signer: number): Claims {
  const listed = typeof payload.room === "string" ? { ...payload, room: [payload.room] } : payload;
  const {
    exp,
    nbf = 0,
    room,
    sub,
    readOnly,
  } = parse(claimsSchema, listed, "token", "unauthorized");
  const { iat, feeds } = payload;
  const now = Date.now() / 1000;
  for (const [name, time] of Object.entries({ exp, nbf })) {
    if (time >= LATEST_TIME)
      throw refuse(`The token's \`${name}\` is in milliseconds. It must be in seconds since 1970`);
  }
  if (exp <= now) throw tokenExpired();
  if (nbf - now > LEEWAY_SECONDS) {
    const early = Math.ceil(nbf - now);
    throw refuse(
      `The token is not valid for another ${early} s (nbf). Check the clock of what signed it`,
    );
  }
  return {
    room,
    sub,
    signer,
    expires: exp * 1000,
    readOnly: readOnly || undefined,
    feeds: feeds === undefined ? feeds : [checkFeedsClaim(feeds, "The token's", "unauthorized")],
    // One that lies in the future would outlast any revocation, so it counts as absent.
    issuedAt: typeof iat === "number" && iat <= now + LEEWAY_SECONDS ? Math.round(iat * 1000) : 0,
  };
}

export async function checkToken(
  token: string | undefined,
  settings: AccessSettings,
  timeScale: number,
): Promise<Claims> {
  if (!token) throw refuse("This service needs a token. Pass one as `token`");
  const { secrets, provider } = settings;
  const header = headerOf(token);
  const { alg = "" } = header;
  // Each kind of key has its own algorithms, so a public key is never taken for a secret.
  if (alg === "HS256" && secrets.length) return fromSecret(token, settings);
  if (PROVIDER_ALGORITHMS.includes(alg) && provider) {
    return fromProvider(
      token,
      await new ProviderKeys(provider.url, timeScale).find(header),
      provider,
    );
  }
  const taken = [...(secrets.length ? ["HS256"] : []), ...(provider ? PROVIDER_ALGORITHMS : [])];
  const named = /^\w{1,12}$/.test(`${alg}`) ? alg : "unknown";
  const remedy = PROVIDER_ALGORITHMS.includes(alg)
    ? ". For a login provider, set AUTH_JWKS_URL"
    : "";
  throw refuse(
    `The token's algorithm is ${named}, and the server takes ${taken.join(" or ")}${remedy}`,
  );
}
