/** Pairing codes: eight characters that lead, once, to a room. */
import { toUtf8 } from "../protocol/bytes.ts";
import { quiet } from "./events.ts";
import { baseUrl, requestValue, type ServiceOptions } from "./service.ts";

export interface Rendezvous {
  room: string;
  /** When the code stops working, in ms since 1970. */
  expiresAt: number;
}

async function post<Extra>(
  url: string | URL,
  route: string,
  options: ServiceOptions,
  body: object = {},
): Promise<Rendezvous & Extra> {
  const { appID, expiresAt, ...rest } = await requestValue<{ appID: string; expiresAt: string }>(
    `${baseUrl(url)}/rendezvous/${route}`,
    options,
    { method: "POST", body: toUtf8(JSON.stringify(body)) },
  );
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
