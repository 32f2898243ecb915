/** All the settings. A bad one fails every request: it never opens the service. */

import {
  type AccessSettings,
  needsToken,
  readAccess,
} from "../durable-objects/shared/access-settings.ts";
import { nearMisses } from "../durable-objects/shared/near-misses.ts";
import { type NotifySettings, readNotify } from "../durable-objects/shared/notify-settings.ts";
import {
  badSetting,
  cached,
  type Limits,
  readLimits,
  readSecret,
  readText,
  type Variables,
} from "../durable-objects/shared/settings.ts";

export interface Config extends AccessSettings, NotifySettings {
  limits: Limits;
  adminToken: string | undefined;
  demo: boolean;
  listPeers: boolean;
  /** About settings that were probably meant to be set. */
  warnings: string[];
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
export const accessOf = (config: Config): "tokens" | "origins" | "open" =>
  needsToken(config) ? "tokens" : config.origins ? "origins" : "open";

export const readConfig: (variables: Variables) => Config = cached((variables) => ({
  limits: readLimits(variables),
  ...readAccess(variables),
  ...readNotify(variables),
  adminToken: readSecret(variables, "ADMIN_TOKEN"),
  demo: readSwitch(variables, "DEMO", "on"),
  listPeers: readSwitch(variables, "PEERJS_LIST_PEERS", "off"),
  warnings: logWarnings(variables),
}));
