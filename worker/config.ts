/** The settings that only the Worker needs. A bad one fails every request: it never opens the service. */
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
  origins: string[] | undefined;
  authSecret: string | undefined;
  authAudience: string | undefined;
  adminToken: string | undefined;
  demo: boolean;
  listPeers: boolean;
}

function readOrigin(item: string, index: number): string {
  const url = URL.parse(item);
  const bare = url?.host && !url.host.includes("*") && !url.username && /^\/*$/.test(url.pathname);
  if (!bare || url.search || url.hash) {
    const rule = "must list origins such as https://app.example.com, with no path or wildcard";
    throw badSetting("ALLOWED_ORIGINS", `${rule}, and item ${index + 1} is not one`);
  }
  // Not `url.origin`, which is "null" for the schemes of extensions and mobile shells.
  return `${url.protocol}//${url.host}`.toLowerCase();
}

function readOrigins(variables: Variables): string[] | undefined {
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
  };
  cache.set(variables, config);
  return config;
}
