/** Who may connect. The Worker admits by these, and an object that wakes holds its sockets against them. */
import { toUtf8 } from "../../protocol/bytes.ts";
import { checkFeedsClaim, type FeedsClaim } from "../../protocol/claims.ts";
import { crc32 } from "../../protocol/crc.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { isRecord, jsonFault, parseJson } from "./json.ts";
import type { Rights } from "./rights.ts";
import {
  badSetting,
  cached,
  checkUrl,
  readList,
  readSecret,
  readText,
  readTogether,
  type Variables,
} from "./settings.ts";

/** `signer` is a checksum of the settings, by which a change to them is noticed. */
export interface SharedSecret {
  secret: string;
  audience: string | undefined;
  signer: number;
}

/** A login provider, whose tokens are checked against its public keys. */
export interface Provider {
  url: string;
  issuer: string;
  audience: string;
  defaults: { room?: string | string[]; feeds?: FeedsClaim; readOnly?: boolean };
  signer: number;
}

export interface AccessSettings {
  /** Unset when any origin is allowed. */
  origins: RegExp[] | undefined;
  /** `AUTH_SECRET`, then the previous one. */
  secrets: SharedSecret[];
  provider: Provider | undefined;
}

/** A star may stand for the subdomains of a host with a dot in it, and for the port. */
const ORIGIN = /^([a-z][a-z\d+.-]*:\/\/)(\*\.)?([^/*?#@\\]+?)(:\*)?\/*$/i;

const escaped = (text: string): string => text.replace(/[^\w]/g, "\\$&");

function readOrigin(item: string, index: number): RegExp {
  const [, scheme = "", anySubdomain, host = "", anyPort] = ORIGIN.exec(item) ?? [];
  const url = URL.canParse(scheme + host) ? new URL(scheme + host) : undefined;
  const tooWide = anySubdomain && !/\.|^localhost$/.test(url?.hostname ?? "");
  if (!url?.host || tooWide || (anyPort && url.port)) {
    const forms = "https://app.example.com, https://*.example.com or http://localhost:*";
    throw badSetting(
      "ALLOWED_ORIGINS",
      `must list origins such as ${forms}, and item ${index + 1} is not one`,
    );
  }
  // Not `url.origin`, which is "null" for the schemes of extensions and mobile shells.
  const subdomains = anySubdomain ? "([\\w-]+\\.)+" : "";
  const port = anyPort ? "(:\\d+)?" : "";
  return new RegExp(`^${escaped(url.protocol)}//${subdomains}${escaped(url.host)}${port}$`, "i");
}

function readOrigins(variables: Variables): RegExp[] | undefined {
  const items = readList(variables, "ALLOWED_ORIGINS");
  if (!items || `${items}` === "*") return undefined;
  if (!items.length) throw badSetting("ALLOWED_ORIGINS", "lists no origin");
  return items.map(readOrigin);
}

const signed = <Settings extends object>(settings: Settings): Settings & { signer: number } => ({
  ...settings,
  signer: crc32(toUtf8(JSON.stringify(settings))),
});

function readSecrets(variables: Variables): SharedSecret[] {
  const secret = readSecret(variables, "AUTH_SECRET");
  const previous = readSecret(variables, "AUTH_SECRET_PREVIOUS");
  const audience = readText(variables, "AUTH_AUDIENCE");
  if (!secret && (previous || audience)) {
    const other = previous ? "AUTH_SECRET_PREVIOUS" : "AUTH_AUDIENCE";
    throw badSetting("AUTH_SECRET", `must be set, because ${other} is`);
  }
  return [secret, previous].flatMap((secret) => (secret ? signed({ secret, audience }) : []));
}

function readDefaultClaims(variables: Variables): Provider["defaults"] | undefined {
  const name = "AUTH_DEFAULT_CLAIMS";
  const text = isRecord(variables[name])
    ? JSON.stringify(variables[name])
    : readText(variables, name);
  if (text === undefined) return undefined;
  const claims = parseJson(text);
  if (!isRecord(claims)) {
    const cause = claims === undefined ? `. ${jsonFault(text)}` : "";
    throw badSetting(name, `must be a JSON object, such as {"room":"lobby"}${cause}`);
  }
  const { room = "*", feeds = {}, readOnly = false, ...others } = claims;
  const rooms = [room].flat();
  if (Object.keys(others).length) throw badSetting(name, "may have only room, feeds and readOnly");
  if (!rooms.length || rooms.some((each) => typeof each !== "string" || !each))
    throw badSetting(name, "must have a name or a list of names as its room");
  if (typeof readOnly !== "boolean") throw badSetting(name, "must have true or false as readOnly");
  checkFeedsClaim(feeds, `In the server's ${name},`, "bad_setting");
  return claims;
}

function readProvider(variables: Variables): Provider | undefined {
  const names = ["AUTH_JWKS_URL", "AUTH_JWKS_ISSUER", "AUTH_JWKS_AUDIENCE"] as const;
  const given = readTogether(variables, [...names]);
  const defaults = readDefaultClaims(variables);
  if (given) {
    const [url, issuer, audience] = given;
    return signed({
      url: checkUrl(names[0], url).href,
      issuer,
      audience,
      defaults: defaults ?? {},
    });
  }
  // Taking a blank for "none" would open the service.
  const blank = names.find((name) => variables[name] !== undefined);
  if (blank) throw badSetting(blank, "is blank");
  if (defaults) throw badSetting(names[0], "must be set, because AUTH_DEFAULT_CLAIMS is");
  return undefined;
}

export const readAccess: (variables: Variables) => AccessSettings = cached((variables) => ({
  origins: readOrigins(variables),
  secrets: readSecrets(variables),
  provider: readProvider(variables),
}));

export const needsToken = ({ secrets, provider }: AccessSettings): boolean =>
  secrets.length > 0 || !!provider;

export const isListed = ({ origins }: AccessSettings, origin: string): boolean =>
  !!origins?.some((allowed) => allowed.test(origin));

/** Whether these settings would admit a connection that has outlived a deploy. */
export function stillAdmits(
  settings: AccessSettings,
  { origin, expires, signer }: Rights,
): boolean {
  if (origin && settings.origins && !isListed(settings, origin)) return false;
  if (!needsToken(settings)) return true;
  // Up to version 0.2, a connection did not note its signer. It ends with its token.
  if (signer === undefined) return expires !== undefined;
  return [...settings.secrets, settings.provider].some((each) => each?.signer === signer);
}

export const accessChanged = (): SignalboxError =>
  new SignalboxError("session_lost", "The server's settings for access have changed. Reconnect");
