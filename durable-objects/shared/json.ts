/** Reading and writing the JSON text that other protocols, and curl, speak. */
import { tooLarge } from "../../protocol/batch.ts";
import { type Bytes, fromBase64, fromUtf8, toUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { checkContainers, whereBroken } from "./json-syntax.ts";

export type WireData = string | Uint8Array;

export const bytesOf = (data: WireData): Uint8Array =>
  typeof data === "string" ? toUtf8(data) : data;

/** For frames that are passed on whole, and so count as one message. */
export function checkSize(data: WireData, maxBytes: number): void {
  const size = data.length * 3 > maxBytes ? bytesOf(data).length : 0;
  if (size > maxBytes) throw tooLarge("message", size, maxBytes);
}

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

const textOf = (data: WireData): string =>
  typeof data === "string" ? data : new TextDecoder().decode(data);

/** Parses JSON that is known to fit a message. Undefined for what is no such JSON. */
export function parseJson(data: WireData): unknown {
  const text = textOf(data);
  checkContainers(text);
  try {
    const value: unknown = JSON.parse(text);
    // Refuses nesting that would overflow the stack of whatever walks the value next.
    encodeValue(value);
    return value;
  } catch {
    return undefined;
  }
}

/** Why `parseJson` gave nothing. */
export const jsonFault = (data: WireData): string =>
  `The JSON ${whereBroken(textOf(data)) ?? "is nested too deeply, or has a number that is too large"}`;

export function parseObject(data: WireData): Record<string, unknown> {
  const frame = parseJson(data);
  if (isRecord(frame)) return frame;
  const cause = frame === undefined ? `. ${jsonFault(data)}` : "";
  throw new SignalboxError("bad_frame", `A frame must be a JSON object${cause}`);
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

/** The message that the body of a plain HTTP request stands for. */
export function messageIn(body: Bytes, contentType: string): unknown {
  const type = contentType.toLowerCase();
  if (type.startsWith("application/octet-stream")) return body;
  const refuse = (cause: string): never => {
    const remedy =
      "Send UTF-8 text, JSON as application/json, or bytes as application/octet-stream";
    throw new SignalboxError("bad_value", `${cause}. ${remedy}`);
  };
  let text: string;
  try {
    text = fromUtf8(body).replace(/^\uFEFF/, "");
  } catch {
    return refuse("The body is not UTF-8");
  }
  if (!type.includes("json")) return text;
  const value = parseJson(text);
  return value === undefined ? refuse(jsonFault(text)) : value;
}
