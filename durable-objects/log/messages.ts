/** The messages of a batch one by one, and as JSON, for readers that cannot take batches. */
import { decodeMessage, isValueKind, KIND_GONE, messageAt } from "../../protocol/batch.ts";
import { type Bytes, toBase64 } from "../../protocol/bytes.ts";
import { decodeValue, MAX_DEPTH, splitValue } from "../../protocol/value.ts";
import { checkContainers, isJson } from "../shared/json-syntax.ts";

export interface Message {
  seq: number;
  kind: number;
  label: Bytes;
  body: Bytes;
}

export function* messagesOf(batch: Bytes, first: number): Iterable<Message> {
  for (let at = 0, seq = first; at < batch.length; seq++) {
    const { kind, label, data, end } = messageAt(batch, at);
    at = end;
    if (kind === KIND_GONE) continue;
    yield { seq, kind, label: batch.subarray(label, data), body: batch.subarray(data, end) };
  }
}

/** A string, and the colon that makes it a key. */
const STRING = /"[^"\\]*(?:\\.[^"\\]*)*"(\s*:)?/g;

/**
 * A message as JSON text, in which bytes, and text that starts with NUL, are what `convert` makes of them. Its value
 * is never built, which could take fifty times its size. Undefined if its sender wrote rubbish.
 */
export function jsonOf(
  { kind, body }: Pick<Message, "kind" | "body">,
  convert: (leaf: unknown) => unknown,
): string | undefined {
  const write = (leaf: unknown): string => JSON.stringify(convert(leaf));
  try {
    if (!isValueKind(kind)) return write(decodeMessage(kind, body));
    const { json, resolve } = splitValue(body, true);
    if (!isJson(json, MAX_DEPTH)) return undefined;
    if (!json.includes("\\u0000")) return json;
    return json.replace(STRING, (text, colon) =>
      !colon && text.startsWith('"\\u0000') ? write(resolve(JSON.parse(text))) : text,
    );
  } catch {
    // One sender's rubbish must not stop the reader's other mail.
    return undefined;
  }
}

/** The JSON of these fields, and of one more whose value is JSON already. */
export const withJsonField = (fields: object, name: string, json: string): string =>
  `${JSON.stringify(fields).slice(0, -1)},"${name}":${json}}`;

/** For `jsonOf`: bytes stand as whatever `wrap` makes of their base64. */
export const withBase64 =
  (wrap: (base64: string) => unknown) =>
  (leaf: unknown): unknown =>
    leaf instanceof Uint8Array ? wrap(toBase64(leaf)) : leaf;

/** As curl and webhooks get a message: `data`, or `error` if its sender wrote rubbish. */
export function withData(fields: object, message: Message): string {
  const data = jsonOf(message, asBase64);
  return data === undefined
    ? withJsonField(fields, "error", '"bad_value"')
    : withJsonField(fields, "data", data);
}

const asBase64 = withBase64(($base64) => ({ $base64 }));

/** The value itself, for the owner's code. Throws for rubbish, and for JSON that would take too much memory. */
export const dataOf = ({ kind, body }: Pick<Message, "kind" | "body">): unknown =>
  isValueKind(kind) ? decodeValue(body, false, checkContainers) : decodeMessage(kind, body);
