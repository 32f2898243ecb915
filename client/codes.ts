/** Pairing codes: eight characters that lead, once, to a room. */
import { decodeValue } from "../protocol/value.ts";
import { quiet } from "./events.ts";
import { baseUrl, request, type ServiceOptions, unreachable } from "./service.ts";

export interface Rendezvous {
  room: string;
  /** When the code stops working, in ms since 1970. */
  expiresAt: number;
}

async function post<Extra>(
  url: string | URL,
  route: string,
  options: ServiceOptions,
  body?: object,
): Promise<Rendezvous & Extra> {
  const init = { method: "POST", body: JSON.stringify(body) };
  const answer = await request(`${baseUrl(url)}/rendezvous/${route}`, options, init);
  const { appID, expiresAt = "", ...rest } = (decodeValue(answer) ?? {}) as Record<string, string>;
  // Something else answers at this URL.
  if (!appID) throw unreachable();
  return { ...(rest as Extra), room: appID, expiresAt: Date.parse(expiresAt) };
}

/** The server knows the code, so it proves nothing: go on with `secure(tx, { verify })`. */
export function createCode(
  url: string | URL,
  options: ServiceOptions = {},
): Promise<Rendezvous & { code: string }> {
  return quiet(post<{ code: string }>(url, "code", options));
}

/** Case, spaces and dashes do not matter. An unknown, used or expired code is `bad_code`. */
export function redeemCode(
  url: string | URL,
  code: string,
  options: ServiceOptions = {},
): Promise<Rendezvous> {
  return quiet(post(url, "redeem", options, { code }));
}
