/** Finds variables that were meant as one of our settings. Most of those leave the service open. */
import { LIMITS, type Variables } from "./settings.ts";

export const SETTINGS: string[] = [
  ...[
    "ALLOWED_ORIGINS",
    "AUTH_SECRET",
    "AUTH_AUDIENCE",
    "ADMIN_TOKEN",
    "DEMO",
    "PEERJS_LIST_PEERS",
  ],
  ...["AUTH_SECRET_PREVIOUS", "AUTH_DEFAULT_CLAIMS"],
  ...["AUTH_JWKS_URL", "AUTH_JWKS_ISSUER", "AUTH_JWKS_AUDIENCE"],
  ...["WEBHOOK_URL", "WEBHOOK_SECRET", "WEBHOOK_EVENTS"],
  ...["VAPID_PUBLIC_KEY", "VAPID_PRIVATE_KEY", "VAPID_SUBJECT", "PUSH_ORIGINS"],
  ...["STUN_URLS", "TURN_KEY_ID", "TURN_KEY_API_TOKEN", "TURN_URLS", "TURN_SECRET"],
  ...Object.keys(LIMITS),
];

/** Close to ours, and well known to be somebody else's. */
const OTHERS = /^(OAUTH|AUTH0)_/;

/** Too far off to be found by spelling, and plainly meant. */
const MEANT = { ALLOWED_ORIGINS: /^ALLOW(ED)?_ORIGINS?$/, AUTH_SECRET: /^AUTH_SECRET_KEY$/ };

/** The fewest letters to add, drop, change or swap. */
function distance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  const at = (i: number, j: number): number => rows[i]?.[j] ?? Infinity;
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    rows.push(row);
    for (let j = 1; j <= b.length; j++) {
      const swapped =
        a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) + 1 : Infinity;
      const changed = at(i - 1, j - 1) + Number(a[i - 1] !== b[j - 1]);
      row.push(Math.min(at(i - 1, j) + 1, at(i, j - 1) + 1, changed, swapped));
    }
  }
  return at(a.length, b.length);
}

function settingMeant(name: string): string | undefined {
  const plain = name
    .trim()
    .toUpperCase()
    .replace(/[- .]/g, "_")
    .replace(/^SIGNALBOX_/, "");
  if (OTHERS.test(plain)) return undefined;
  const [known] = Object.entries(MEANT).find(([, form]) => form.test(plain)) ?? [];
  if (known) return known;
  const allowance = (setting: string): number =>
    setting.length > 12 ? 2 : Number(setting.length > 4);
  return SETTINGS.filter((setting) => Math.abs(setting.length - plain.length) <= 2)
    .map((setting) => ({ setting, off: distance(plain, setting) }))
    .filter(({ setting, off }) => off <= allowance(setting))
    .sort((a, b) => a.off - b.off)[0]?.setting;
}

export interface NearMiss {
  variable: string;
  /** It never holds a value. */
  message: string;
}

export function nearMisses(variables: Variables): NearMiss[] {
  return Object.keys(variables).flatMap((variable) => {
    // `--var NAME=VALUE` makes a name of it all.
    const [name = "", ...value] = variable.split("=");
    const meant = SETTINGS.includes(variable) ? undefined : settingMeant(name);
    if (!meant || variables[meant] !== undefined) return [];
    const message = value.length
      ? `${meant} is not set: "${name}=…" became a variable's name. Write --var ${meant}:VALUE`
      : `${meant} is not set, and the variable ${JSON.stringify(name)} is ignored. Correct its name`;
    return [{ variable, message }];
  });
}
