/** The settings for events, the webhook and Web Push. */
import { type Bytes, fromBase64, toBase64Url } from "../../protocol/bytes.ts";
import {
  badSetting,
  cached,
  checkUrl,
  readList,
  readTogether,
  type Variables,
} from "./settings.ts";

export const EVENT_TYPES = [
  "entry.published",
  "entry.updated",
  "entry.removed",
  "mail.waiting",
  "member.joined",
  "member.left",
] as const;
export type EventType = (typeof EVENT_TYPES)[number];

export interface Webhook {
  url: string;
  key: Bytes;
}

export interface Vapid {
  /** In base64url: a point of P-256, and its scalar. */
  publicKey: string;
  privateKey: string;
  subject: string;
  /** Where endpoints may be, beside the known push services. */
  origins: string[];
}

export interface NotifySettings {
  eventTypes: ReadonlySet<EventType>;
  webhook: Webhook | undefined;
  vapid: Vapid | undefined;
}

/** The least that Standard Webhooks asks for. */
const MIN_WEBHOOK_KEY_BYTES = 24;
const USE_KEYS = "`npx signalbox keys` makes one";

function decoded(base64: string): Bytes {
  try {
    return fromBase64(base64);
  } catch {
    return new Uint8Array();
  }
}

function readEventTypes(variables: Variables): Set<EventType> {
  const items = readList(variables, "WEBHOOK_EVENTS") ?? ["entry.*", "mail.*"];
  const types = (items.length ? items : [""]).flatMap((item, index) => {
    // It is always sent.
    if (item === "events.lost") return [];
    const named = EVENT_TYPES.filter((type) =>
      [type, type.replace(/\w+$/, "*"), "*"].includes(item),
    );
    if (named.length) return named;
    const rule = `must list types such as ${EVENT_TYPES.join(", ")} or member.*`;
    throw badSetting("WEBHOOK_EVENTS", `${rule}, and item ${index + 1} is not one`);
  });
  return new Set(types);
}

function readWebhook(variables: Variables): Webhook | undefined {
  const given = readTogether(variables, ["WEBHOOK_URL", "WEBHOOK_SECRET"]);
  if (!given) return undefined;
  const key = decoded(given[1].replace(/^whsec_/, ""));
  if (key.length < MIN_WEBHOOK_KEY_BYTES) {
    const rule = `must be whsec_ and ${MIN_WEBHOOK_KEY_BYTES} bytes or more in base64`;
    throw badSetting("WEBHOOK_SECRET", `${rule}: ${USE_KEYS}`);
  }
  // A receiver beside `serve` may well be on a private network.
  return { url: checkUrl("WEBHOOK_URL", given[0], true).href, key };
}

function readVapid(variables: Variables): Vapid | undefined {
  const given = readTogether(variables, ["VAPID_PUBLIC_KEY", "VAPID_PRIVATE_KEY", "VAPID_SUBJECT"]);
  const origins = readList(variables, "PUSH_ORIGINS") ?? [];
  if (!given && origins.length)
    throw badSetting("VAPID_PUBLIC_KEY", "must be set, because PUSH_ORIGINS is");
  if (!given) return undefined;
  const [point, scalar, subject] = [decoded(given[0]), decoded(given[1]), given[2]];
  if (point.length !== 65 || point[0] !== 4)
    throw badSetting("VAPID_PUBLIC_KEY", `must be 65 bytes in base64url: ${USE_KEYS}`);
  if (scalar.length !== 32)
    throw badSetting("VAPID_PRIVATE_KEY", `must be 32 bytes in base64url: ${USE_KEYS}`);
  if (!/^(mailto:[^\s@]+@[^\s@]+|https:\/\/\S+)$/.test(subject))
    throw badSetting("VAPID_SUBJECT", "must be like mailto:you@example.com, or an https:// URL");
  return {
    publicKey: toBase64Url(point),
    privateKey: toBase64Url(scalar),
    subject,
    origins: origins.map((item) => {
      const { origin, href } = checkUrl("PUSH_ORIGINS", item, true);
      if (href === `${origin}/` && !origin.includes("*")) return origin;
      throw badSetting("PUSH_ORIGINS", "must list whole origins, with no path and no *");
    }),
  };
}

export const readNotify: (variables: Variables) => NotifySettings = cached((variables) => ({
  eventTypes: readEventTypes(variables),
  webhook: readWebhook(variables),
  vapid: readVapid(variables),
}));
