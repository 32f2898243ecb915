/** What the dialects that speak JSON text have in common. */
import { tooLarge } from "../../protocol/batch.ts";
import { fromBase64, toBase64, toUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import type { WireData } from "./dialect.ts";

export const bytesOf = (data: WireData): Uint8Array =>
  typeof data === "string" ? toUtf8(data) : data;

/** For frames that are passed on whole, and so count as one message. */
export function checkSize(data: WireData, maxBytes: number): void {
  const size = data.length * 3 > maxBytes ? bytesOf(data).length : 0;
  if (size > maxBytes) throw tooLarge("message", size, maxBytes);
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

/** Parses JSON that is known to fit a message. Undefined for anything else. */
export function parseJson(data: WireData): unknown {
  try {
    const value: unknown = JSON.parse(
      typeof data === "string" ? data : new TextDecoder().decode(data),
    );
    // Refuses nesting that would overflow the stack of whatever walks the value next.
    encodeValue(value);
    return value;
  } catch {
    return undefined;
  }
}

export function parseObject(data: WireData): Record<string, unknown> {
  const frame = parseJson(data);
  if (!isRecord(frame)) throw new SignalboxError("bad_frame", "A frame must be a JSON object");
  return frame;
}

/** JSON text in which bytes stand as whatever `wrap` makes of their base64. */
export function stringifyBytes(value: unknown, wrap: (base64: string) => unknown): string {
  return JSON.stringify(value, (_key, item: unknown) =>
    item instanceof Uint8Array ? wrap(toBase64(item)) : item,
  );
}

/** Turns back into bytes each object for which `unwrap` gives base64. Changes the value in place. */
export function reviveBytes(
  value: unknown,
  unwrap: (object: Record<string, unknown>) => unknown,
): unknown {
  if (typeof value !== "object" || value === null) return value;
  const holder = value as Record<string, unknown>;
  const base64 = unwrap(holder);
  if (typeof base64 === "string") {
    try {
      return fromBase64(base64);
    } catch {
      // Not base64, so it is an ordinary object that only looked like bytes.
    }
  }
  for (const key of Object.keys(holder)) holder[key] = reviveBytes(holder[key], unwrap);
  return value;
}
