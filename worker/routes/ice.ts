/** STUN servers, and TURN credentials that expire. The long-term secrets never leave this file. */
import * as v from "valibot";
import { toBase64, toHex, toUtf8 } from "../../protocol/bytes.ts";
import type { IceAnswer, IceServer } from "../../protocol/ice.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { type IceConfig, readIceConfig } from "../ice-config.ts";
import { addressOf } from "../rates.ts";
import { API_HEADERS } from "../responses.ts";

const PROVIDER_MS = 2000;
/** An answer that lacks its TURN servers holds only this long, so that clients soon ask again. */
const DEGRADED_SECONDS = 60;

const server = v.object({
  urls: v.union([v.array(v.string()), v.string()]),
  username: v.exactOptional(v.string()),
  credential: v.exactOptional(v.string()),
});
const providerAnswer = v.object({ iceServers: v.array(server) });

/** Gives the servers, or in words why there are none. */
async function fromCloudflare(
  { keyId, apiToken }: NonNullable<IceConfig["cloudflare"]>,
  ttl: number,
): Promise<IceServer[] | string> {
  const signal = AbortSignal.timeout(PROVIDER_MS);
  try {
    const response = await fetch(
      `https://rtc.live.cloudflare.com/v1/turn/keys/${encodeURIComponent(keyId)}/credentials/generate-ice-servers`,
      {
        method: "POST",
        headers: { Authorization: `Bearer ${apiToken}`, "Content-Type": "application/json" },
        body: JSON.stringify({ ttl }),
        signal,
      },
    );
    if (!response.ok)
      return `answered ${response.status}. Check TURN_KEY_ID and TURN_KEY_API_TOKEN`;
    // Browsers block port 53, and wait for it before they finish gathering.
    const usable = (url: string): boolean => /^turns?:/.test(url) && !/:53(\?|$)/.test(url);
    const servers = v
      .parse(providerAnswer, await response.json())
      .iceServers.map((entry) => ({ ...entry, urls: [entry.urls].flat().filter(usable) }))
      .filter(({ urls }) => urls.length);
    return servers.length ? servers : "listed no TURN server";
  } catch {
    return signal.aborted ? `did not answer within ${PROVIDER_MS} ms` : "gave no usable answer";
  }
}

/** coturn's `use-auth-secret`: the name is the expiry and a user, and the password is its HMAC-SHA1. */
async function fromCoturn(
  { urls, secret }: NonNullable<IceConfig["coturn"]>,
  ttl: number,
  holder: string,
): Promise<IceServer> {
  const algorithm = { name: "HMAC", hash: "SHA-1" };
  const key = await crypto.subtle.importKey("raw", toUtf8(secret), algorithm, false, ["sign"]);
  const mac = async (text: string): Promise<Uint8Array> =>
    new Uint8Array(await crypto.subtle.sign("HMAC", key, toUtf8(text)));
  // Its `user-quota` counts by this user. The name travels in the clear, so it does not say who that is.
  const user = toHex((await mac(holder)).subarray(0, 10));
  const username = `${Math.floor(Date.now() / 1000) + ttl}:${user}`;
  return { urls, username, credential: toBase64(await mac(username)) };
}

const stunOnly = (stunUrls: string[], ttl: number): IceAnswer => ({
  iceServers: stunUrls.length ? [{ urls: stunUrls }] : [],
  ttl,
});

/** The whole answer, if it holds no credentials. A welcome then carries it, which saves a peer two round trips. */
export function publicIce(c: Context): IceAnswer | undefined {
  try {
    const { stunUrls, cloudflare, coturn } = readIceConfig(c.env);
    return cloudflare || coturn
      ? undefined
      : stunOnly(stunUrls, c.var.signalbox.limits.TURN_TTL_SECONDS);
  } catch {
    // `/v1/ice` names the setting that is wrong.
    return undefined;
  }
}

export function addIceRoutes(app: Routes): void {
  app.get("/v1/ice", async (c) => {
    const { sub } = await admit(c, { kind: "ice" });
    const holder = sub ? `sub ${sub}` : `address ${addressOf(c)}`;
    // Read here alone: `wrangler secret put` sets a pair one at a time, and rooms must run meanwhile.
    const { stunUrls, cloudflare, coturn } = readIceConfig(c.env);
    const ttl = c.var.signalbox.limits.TURN_TTL_SECONDS;
    const answer = stunOnly(stunUrls, ttl);
    if (coturn) answer.iceServers.push(await fromCoturn(coturn, ttl, holder));
    const provided = cloudflare ? await fromCloudflare(cloudflare, ttl) : [];
    if (typeof provided === "string") {
      answer.warning = `Cloudflare Realtime ${provided}`;
      answer.ttl = Math.min(ttl, DEGRADED_SECONDS);
      console.error({
        event: "fault",
        where: "/v1/ice",
        code: "internal",
        message: answer.warning,
      });
    } else {
      answer.iceServers.push(...provided);
    }
    return c.json(answer, 200, API_HEADERS);
  });
}
