/** Web Push (RFC 8030, 8291 and 8292): which subscriptions are taken, and the request that makes one push. */
import { encryptNotification } from "@block65/webcrypto-web-push";
import { SignJWT } from "jose/jwt/sign";
import { fromBase64, toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Vapid } from "./notify-settings.ts";
import { badSetting } from "./settings.ts";

/** As a browser's `PushSubscription` gives it. */
export interface PushTarget {
  endpoint: string;
  keys: { p256dh: string; auth: string };
}

const SERVICES =
  /^https:\/\/(fcm\.googleapis\.com|updates\.push\.services\.mozilla\.com|([\w-]+\.)+(push\.apple\.com|notify\.windows\.com))$/;
/** How long a push service keeps a push for a device that is off. */
const TTL_SECONDS = 86_400;
const TOKEN_SECONDS = 12 * 3600;

/** A member chooses the endpoint, so without this it could have the server send requests anywhere. */
export function isPushService(endpoint: string, { origins }: Vapid): boolean {
  if (!URL.canParse(endpoint)) return false;
  const { origin, username, password, protocol } = new URL(endpoint);
  if (username || password || !/^https?:$/.test(protocol)) return false;
  return SERVICES.test(origin) || origins.includes(origin);
}

const encrypt = (target: PushTarget, text: string): Promise<Uint8Array> =>
  // Padding hides the length of names, and makes each push 4 KB. Some push bridges refuse that much.
  encryptNotification({ ...target, expirationTime: null }, toUtf8(text), { pad: false });

export async function checkTarget(target: PushTarget, vapid: Vapid): Promise<void> {
  if (!isPushService(target.endpoint, vapid)) {
    const message = "The endpoint is at no known push service. Add its origin to PUSH_ORIGINS";
    throw new SignalboxError("forbidden", message);
  }
  await encrypt(target, "").catch(() => {
    const message = "The subscription's keys must be a P-256 point and 16 bytes, in base64url";
    throw new SignalboxError("bad_request", message);
  });
}

/** Throws unless the two keys are a pair. */
export function signingKeyOf({ publicKey, privateKey: d }: Vapid): Promise<CryptoKey> {
  const point = fromBase64(publicKey);
  const [x, y] = [toBase64Url(point.subarray(1, 33)), toBase64Url(point.subarray(33))];
  const algorithm = { name: "ECDSA", namedCurve: "P-256" };
  return crypto.subtle
    .importKey("jwk", { kty: "EC", crv: "P-256", x, y, d }, algorithm, false, ["sign"])
    .catch(() => {
      throw badSetting("VAPID_PRIVATE_KEY", "must be the one that belongs to VAPID_PUBLIC_KEY");
    });
}

/** By push service. Apple's asks that a token be renewed no more than hourly. */
const tokens = new Map<string, { token: string; renewAt: number }>();
const MAX_TOKENS = 100;

async function tokenFor(origin: string, vapid: Vapid): Promise<string> {
  const name = `${vapid.publicKey} ${vapid.subject} ${origin}`;
  const now = Math.floor(Date.now() / 1000);
  const current = (): string | false =>
    (tokens.get(name)?.renewAt ?? 0) > now && (tokens.get(name)?.token as string);
  const known = current();
  if (known) return known;
  const token = await new SignJWT({ aud: origin, sub: vapid.subject, exp: now + TOKEN_SECONDS })
    .setProtectedHeader({ alg: "ES256", typ: "JWT" })
    .sign(await signingKeyOf(vapid));
  if (tokens.size >= MAX_TOKENS) tokens.clear();
  // Another push may have made one meanwhile.
  if (!current()) tokens.set(name, { token, renewAt: now + TOKEN_SECONDS / 2 });
  return current() || token;
}

export async function pushRequest(
  target: PushTarget,
  payload: object,
  vapid: Vapid,
): Promise<{ headers: Record<string, string>; body: Uint8Array }> {
  const token = await tokenFor(new URL(target.endpoint).origin, vapid);
  return {
    headers: {
      Authorization: `vapid t=${token}, k=${vapid.publicKey}`,
      "Content-Encoding": "aes128gcm",
      "Content-Type": "application/octet-stream",
      TTL: `${TTL_SECONDS}`,
    },
    body: await encrypt(target, JSON.stringify(payload)),
  };
}
