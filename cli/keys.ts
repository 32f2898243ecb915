/** `signalbox keys`: fresh secrets, as the lines of an environment file. */
import { generateKeyPairSync, randomBytes } from "node:crypto";

function vapidKeys(): { publicKey: string; privateKey: string } {
  const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
  const { x = "", y = "", d = "" } = privateKey.export({ format: "jwk" });
  const point = Buffer.concat([
    Buffer.of(4),
    Buffer.from(x, "base64url"),
    Buffer.from(y, "base64url"),
  ]);
  return { publicKey: point.toString("base64url"), privateKey: d };
}

/** A setting that needs the owner's own value is left as a comment, with those that depend on it. */
export function keys({ subject, webhook }: { subject?: string; webhook?: string }): string {
  const { publicKey, privateKey } = vapidKeys();
  const group = (isOn: unknown, lines: string[]): string[] =>
    lines.map((line) => (isOn ? line : `# ${line}`));
  return [
    `AUTH_SECRET=${randomBytes(32).toString("hex")}`,
    `ADMIN_TOKEN=${randomBytes(32).toString("hex")}`,
    ...group(webhook, [
      `WEBHOOK_URL="${webhook ?? "https://example.com/signalbox"}"`,
      `WEBHOOK_SECRET=whsec_${randomBytes(33).toString("base64")}`,
    ]),
    `VAPID_PUBLIC_KEY=${publicKey}`,
    `VAPID_PRIVATE_KEY=${privateKey}`,
    `VAPID_SUBJECT="${subject ?? "mailto:you@example.com"}"`,
  ].join("\n");
}
