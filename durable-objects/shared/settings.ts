/** The deployment's variables: their defaults, their bounds, and the one place that reads them. */
import { SignalboxError } from "../../protocol/errors.ts";
import { MIN_SECRET_LENGTH } from "../../protocol/secret.ts";

const KiB = 1024;
const MiB = 1024 * KiB;
const DAY = 86_400;

export const LIMITS = {
  // A batch is closed at 256 KiB and its last message comes on top, in a row of at most 2 MB.
  MAX_MESSAGE_BYTES: { default: MiB, min: 1, max: 1.5 * MiB },
  MAX_MAILBOX_BYTES: { default: 32 * MiB, min: 1, max: 1024 * MiB },
  MAX_ROOM_BYTES: { default: 256 * MiB, min: 1, max: 8192 * MiB },
  MAIL_TTL_SECONDS: { default: 7 * DAY, min: 1, max: 366 * DAY },
  MAX_FEED_BYTES: { default: 256 * MiB, min: 1, max: 8192 * MiB },
  FEED_TTL_SECONDS: { default: 30 * DAY, min: 1, max: 3660 * DAY },
  MAX_FEEDS: { default: 10_000, min: 1, max: 50_000 },
  MAX_PAGE_ENTRIES: { default: 1000, min: 1, max: 10_000 },
  // Subscriptions rest in the socket's attachment.
  MAX_SUBSCRIPTIONS: { default: 64, min: 1, max: 128 },
  IDEMPOTENCY_TTL_SECONDS: { default: DAY, min: 1, max: 30 * DAY },
  // About 200 keys a second, for a day.
  MAX_IDEMPOTENCY_BYTES: { default: 4096 * MiB, min: 1, max: 8192 * MiB },
  MAX_EVENT_BYTES: { default: 64 * MiB, min: 1, max: 1024 * MiB },
  MAX_MEMBERS: { default: 1000, min: 1, max: 10_000 },
  // `meta` travels in a header of the upgrade, and rests in the socket's attachment.
  MAX_META_BYTES: { default: 2 * KiB, min: 1, max: 4 * KiB },
  MAX_SLOT_BYTES: { default: 256 * KiB, min: 1, max: MiB },
  SLOT_TTL_SECONDS: { default: DAY, min: 1, max: 366 * DAY },
  CODE_TTL_SECONDS: { default: 600, min: 1, max: DAY },
  TURN_TTL_SECONDS: { default: DAY / 4, min: 1, max: 2 * DAY },
  ADDRESS_REQUESTS_PER_SECOND: { default: 1000, min: 1, max: 10_000 },
  ADDRESS_GUESSES_PER_MINUTE: { default: 300, min: 1, max: 10_000 },
  SOCKET_FRAMES_PER_SECOND: { default: 1000, min: 1, max: 1_000_000 },
} as const;

export type Limits = Record<keyof typeof LIMITS, number>;

/** Variables arrive as text, or as whatever type they were given in `wrangler.toml`. */
export type Variables = Record<string, unknown>;

export function badSetting(name: string, rule: string): SignalboxError {
  // The value stays out of the message: it goes to any caller, and may be a misplaced secret.
  return new SignalboxError(
    "bad_setting",
    `The server's ${name} ${rule}. Correct it, and deploy or start again`,
  );
}

/** The setting without the spaces or quotes around it; undefined if it is unset or blank. */
export function readText(variables: Variables, name: string): string | undefined {
  const text = String(variables[name] ?? "").trim();
  return text.replace(/^(["'])(.*)\1$/s, "$2").trim() || undefined;
}

/** Items may be parted by commas or spaces, or be a TOML array. */
export function readList(variables: Variables, name: string): string[] | undefined {
  return readText(variables, name)
    ?.split(/[\s,]+/)
    .filter(Boolean);
}

/** A blank secret is a mistake, such as an unset shell variable, and so is not taken as "none". */
export function readSecret(variables: Variables, name: string): string | undefined {
  if (variables[name] === undefined) return undefined;
  const secret = variables[name];
  if (typeof secret !== "string" || secret.trim().length < MIN_SECRET_LENGTH) {
    throw badSetting(name, `must be text of ${MIN_SECRET_LENGTH} characters or more`);
  }
  return secret.trim();
}

/** Settings that mean nothing without each other. Gives them all, or undefined if none is set. */
export function readTogether<const Names extends string[]>(
  variables: Variables,
  names: Names,
): { [Index in keyof Names]: string } | undefined {
  const values = names.map((name) => readText(variables, name));
  const given = names.find((_, index) => values[index] !== undefined);
  const missing = names.find((_, index) => values[index] === undefined);
  if (given && missing) throw badSetting(missing, `must be set, because ${given} is`);
  return given ? (values as { [Index in keyof Names]: string }) : undefined;
}

/** Plain HTTP could be read and changed on its way, so it is only for this machine, or with `anyHost`. */
export function checkUrl(name: string, text: string, anyHost = false): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  const isLocal = anyHost || /^(localhost|127(\.\d+){3}|\[::1])$/.test(url?.hostname ?? "");
  if (!url || !(url.protocol === "https:" || (url.protocol === "http:" && isLocal)))
    throw badSetting(name, "must be a URL that starts with https://");
  if (url.username || url.password)
    throw badSetting(name, "must be a URL with no name or password");
  return url;
}

/** Reads them once for each set of variables. */
export function cached<Settings>(
  read: (variables: Variables) => Settings,
): (variables: Variables) => Settings {
  const cache = new WeakMap<Variables, Settings>();
  return (variables) => {
    if (!cache.has(variables)) cache.set(variables, read(variables));
    return cache.get(variables) as Settings;
  };
}

/** Tests hand this in, so that leases and polls take a part of their real time. It is no setting. */
export const readTimeScale = (variables: Variables): number =>
  Number(variables.SIGNALBOX_TIME_SCALE) || 1;

export function readLimits(variables: Variables): Limits {
  const entries = Object.entries(LIMITS).map(([name, { default: fallback, min, max }]) => {
    const text = readText(variables, name);
    if (text === undefined) return [name, fallback];
    const value = /^\d+(_\d+)*$/.test(text) ? Number(text.replaceAll("_", "")) : Number.NaN;
    if (!(value >= min && value <= max)) {
      throw badSetting(name, `must be a whole number from ${min} to ${max}, with no unit`);
    }
    return [name, value];
  });
  return Object.fromEntries(entries) as Limits;
}
