/** The settings that only the Worker needs. A bad one fails every request: it never opens the service. */

import { nearMisses } from "../durable-objects/shared/near-misses.ts";
import {
  badSetting,
  type Limits,
  readLimits,
  readList,
  readText,
  type Variables,
} from "../durable-objects/shared/settings.ts";
import { MIN_SECRET_LENGTH } from "../protocol/secret.ts";

export interface Config {
  limits: Limits;
  /** Unset when any origin is allowed. */
  origins: RegExp[] | undefined;
  authSecret: string | undefined;
  authAudience: string | undefined;
  adminToken: string | undefined;
  demo: boolean;
  listPeers: boolean;
  /** About settings that were probably meant to be set. */
  warnings: string[];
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

/** A blank secret is a mistake, such as an unset shell variable, and so is not taken as "none". */
function readSecret(variables: Variables, name: string): string | undefined {
  if (variables[name] === undefined) return undefined;
  const secret = variables[name];
  if (typeof secret !== "string" || secret.trim().length < MIN_SECRET_LENGTH) {
    throw badSetting(name, `must be text of ${MIN_SECRET_LENGTH} characters or more`);
  }
  return secret.trim();
}

function readAudience(variables: Variables): string | undefined {
  const audience = readText(variables, "AUTH_AUDIENCE");
  if (audience !== undefined && variables.AUTH_SECRET === undefined) {
    throw badSetting("AUTH_SECRET", "must be set, because AUTH_AUDIENCE is");
  }
  return audience;
}

function readSwitch(variables: Variables, name: string, fallback: "on" | "off"): boolean {
  const text = readText(variables, name) ?? fallback;
  if (/^(on|true|yes|1)$/i.test(text)) return true;
  if (/^(off|false|no|0)$/i.test(text)) return false;
  throw badSetting(name, "must be on or off");
}

function logWarnings(variables: Variables): string[] {
  const messages = nearMisses(variables).map(({ message }) => message);
  if (variables.ALLOWED_ORIGINS !== undefined && !readText(variables, "ALLOWED_ORIGINS")) {
    messages.push("ALLOWED_ORIGINS is blank, which allows any origin. List yours, or write *");
  }
  for (const message of messages) console.warn({ event: "setting", message });
  return messages;
}

/** Who may use the service, in a word. */
export const accessOf = ({ authSecret, origins }: Config): "tokens" | "origins" | "open" =>
  authSecret ? "tokens" : origins ? "origins" : "open";

const cache = new WeakMap<Variables, Config>();

export function readConfig(variables: Variables): Config {
  const config = cache.get(variables) ?? {
    limits: readLimits(variables),
    origins: readOrigins(variables),
    authSecret: readSecret(variables, "AUTH_SECRET"),
    authAudience: readAudience(variables),
    adminToken: readSecret(variables, "ADMIN_TOKEN"),
    demo: readSwitch(variables, "DEMO", "on"),
    listPeers: readSwitch(variables, "PEERJS_LIST_PEERS", "off"),
    warnings: logWarnings(variables),
  };
  cache.set(variables, config);
  return config;
}
