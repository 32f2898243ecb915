/** The settings behind `/v1/ice`. */
import {
  badSetting,
  readList,
  readTogether,
  type Variables,
} from "../durable-objects/shared/settings.ts";

const DEFAULT_STUN = ["stun:stun.cloudflare.com:3478"];

export interface IceConfig {
  stunUrls: string[];
  cloudflare: { keyId: string; apiToken: string } | undefined;
  coturn: { urls: string[]; secret: string } | undefined;
}

/** A browser throws on a list with one bad URL in it, which would stop every connection. */
function readUrls(variables: Variables, name: string, scheme: string): string[] | undefined {
  const transport = scheme === "turn" ? "(\\?transport=(udp|tcp))?" : "";
  const form = new RegExp(`^${scheme}s?:([\\w.-]+|\\[[\\da-f:]+\\])(:\\d{1,5})?${transport}$`);
  return readList(variables, name)?.map((given, index) => {
    const url = given.toLowerCase().replace("://", ":").replace(/\/$/, "");
    if (form.test(url)) return url;
    throw badSetting(
      name,
      `must list URLs such as ${scheme}:host:3478, and item ${index + 1} is not one`,
    );
  });
}

export function readIceConfig(variables: Variables): IceConfig {
  const [keyId, apiToken] = readTogether(variables, ["TURN_KEY_ID", "TURN_KEY_API_TOKEN"]) ?? [];
  const [, secret] = readTogether(variables, ["TURN_URLS", "TURN_SECRET"]) ?? [];
  const urls = readUrls(variables, "TURN_URLS", "turn");
  return {
    stunUrls:
      variables.STUN_URLS === undefined
        ? DEFAULT_STUN
        : (readUrls(variables, "STUN_URLS", "stun") ?? []),
    cloudflare: keyId && apiToken ? { keyId, apiToken } : undefined,
    coturn: urls?.length && secret ? { urls, secret } : undefined,
  };
}
