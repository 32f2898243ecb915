/**
 * The one encoding of values, for users' data and for our own frames.
 *
 * A value is its JSON text. If it holds bytes, a line feed and all the bytes follow, and each
 * stands in the JSON as the string NUL + "offset:length". A real string that starts with NUL gets
 * a second one. So a value without bytes is plain JSON, and bytes are never turned into text.
 */
import {
  type Bytes,
  concat,
  copyInto,
  fromUtf8,
  tagOf,
  toUtf8,
  utf8Encoder,
  viewOf,
} from "./bytes.ts";
import { coded, SignalboxError } from "./errors.ts";

export const MAX_DEPTH = 256;
const LINE_FEED = 10;

type Convertible = { toJSON(): unknown };

function refuse(what: string): never {
  throw new SignalboxError("bad_value", `${what} cannot travel: use JSON values and bytes`);
}

/** Refuses whatever JSON would silently change, except object properties that are `undefined`. */
export function encodeValue(root: unknown): Bytes {
  const { text, blobs, size } = flatten(root);
  // Most text is ASCII, and then one buffer will do.
  const whole = new Uint8Array(text.length + size);
  const { read, written } = utf8Encoder().encodeInto(text, whole);
  if (read < text.length || written > read) return concat([toUtf8(text), ...blobs]);
  copyInto(whole, blobs, written);
  return whole;
}

/** The encoding in pieces, for a caller that copies them itself. */
export function encodeParts(root: unknown): Bytes[] {
  const { text, blobs } = flatten(root);
  return [toUtf8(text), ...blobs];
}

/** The encoding is the text in UTF-8, and then `size` bytes of blobs, which are still the value's own. */
function flatten(root: unknown): { text: string; blobs: Bytes[]; size: number } {
  const blobs: Bytes[] = [];
  let offset = 0;

  /** A copy for one `JSON.stringify` would be faster, but would hold what every `toJSON` gave at once. */
  function write(value: unknown, depth: number): string {
    if (depth > MAX_DEPTH) refuse("A circular or too deeply nested value");
    if (typeof value === "string") return JSON.stringify(value[0] === "\0" ? `\0${value}` : value);
    if (value === null || typeof value === "boolean" || Number.isFinite(value)) return `${value}`;
    let text = "";
    // Frames and most data are plain objects, which need none of these questions.
    if (value?.constructor !== Object || (value as Convertible).toJSON) {
      // Bytes come first, because Node's Buffer has a toJSON.
      const bytes = viewOf(value);
      if (bytes) {
        blobs.push(bytes);
        offset += bytes.length;
        return `"\\u0000${offset - bytes.length}:${bytes.length}"`;
      }
      if (typeof (value as Convertible)?.toJSON === "function")
        return write((value as Convertible).toJSON(), depth + 1);
      if (Array.isArray(value)) {
        for (const item of value) text += `${text && ","}${write(item, depth + 1)}`;
        return `[${text}]`;
      }
      const type = tagOf(value);
      if (type !== "Object") refuse(type === "Number" ? `${value}` : type);
    }
    for (const key of Object.keys(value as object)) {
      const item = (value as Record<string, unknown>)[key];
      if (item !== undefined)
        text += `${text && ","}${JSON.stringify(key)}:${write(item, depth + 1)}`;
    }
    return `{${text}}`;
  }

  try {
    const json = write(root, 0);
    return { text: blobs.length ? `${json}\n` : json, blobs, size: offset };
  } catch (cause) {
    throw coded(cause, "bad_value", "Unreadable value");
  }
}

/** A value's JSON, and the function that gives what a string in it which starts with NUL stands for. */
export function splitValue(
  input: Uint8Array,
  share?: boolean,
): { json: string; resolve(marked: string): string | Uint8Array } {
  const split = input.indexOf(LINE_FEED);
  const firstLine = split < 0 ? "" : fromUtf8(input.subarray(0, split));
  // JSON may hold line feeds of its own when a person wrote it, but it then has no byte markers.
  const hasBytes = firstLine.includes("\\u0000");
  let unclaimed = input.length - split - 1;
  return {
    json: hasBytes ? firstLine : fromUtf8(input),
    resolve(marked) {
      if (marked[1] === "\0") return marked.slice(1);
      const [, offset, length] = /^.(\d+):(\d+)$/.exec(marked) ?? [];
      const start = split + 1 + Number(offset);
      const end = start + Number(length);
      // Counting what is claimed stops many markers from each copying the same bytes.
      unclaimed -= end - start;
      if (!(hasBytes && unclaimed >= 0 && end <= input.length)) refuse("A false length");
      return share ? input.subarray(start, end) : new Uint8Array(input.subarray(start, end));
    },
  };
}

/**
 * Gives a value or a `bad_value` error, whatever the input. Bytes in the value are copies, unless
 * `share` is set: then they are views that keep the input alive. `inspect` may refuse the JSON
 * before it is parsed.
 */
export function decodeValue(
  input: Uint8Array,
  share?: boolean,
  inspect?: (json: string) => void,
): unknown {
  try {
    const { json, resolve } = splitValue(input, share);
    const revive = (value: unknown, depth: number): unknown => {
      if (depth > MAX_DEPTH) refuse("A circular or too deeply nested value");
      if (typeof value === "string") return value[0] === "\0" ? resolve(value) : value;
      if (Array.isArray(value)) {
        for (let i = 0; i < value.length; i++) value[i] = revive(value[i], depth + 1);
      } else if (value && typeof value === "object") {
        const holder = value as Record<string, unknown>;
        for (const key of Object.keys(holder)) {
          const item = holder[key];
          const revived = revive(item, depth + 1);
          if (revived !== item) holder[key] = revived;
        }
      }
      return value;
    };
    inspect?.(json);
    const value = JSON.parse(json);
    return json.length > MAX_DEPTH || json.includes("\\u0000") ? revive(value, 0) : value;
  } catch (cause) {
    // The parser's own message quotes the input, which must not reach a log.
    throw cause instanceof SignalboxError
      ? cause
      : new SignalboxError("bad_value", "The data is not UTF-8 JSON");
  }
}
