/** Looking at JSON text without building its value. */
import { SignalboxError } from "../../protocol/errors.ts";

/** What the heap takes for an object or array, and on top for an object with a number for a key. */
const CONTAINER_BYTES = 64;
const NUMBERED_BYTES = 448;
/** No other JSON of the largest message's size comes to this. */
const MAX_HEAP_BYTES = 24 << 20;
const SHORTEST_COSTLY = 300_000;

/** Ten bytes of JSON can take 500 of the heap, so text that the server must parse is weighed first. */
export function checkContainers(json: string): void {
  if (json.length < SHORTEST_COSTLY) return;
  let heap = 0;
  let numbered = false;
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === "{" || character === "[") {
      heap += CONTAINER_BYTES;
      numbered = false;
    } else if (character === '"') {
      const first = json[at + 1] ?? "";
      for (at++; at < json.length && json[at] !== '"'; at++) if (json[at] === "\\") at++;
      if (numbered || !"0123456789\\".includes(first) || !isKey(json, at + 1)) continue;
      heap += NUMBERED_BYTES;
      numbered = true;
    }
  }
  if (heap <= MAX_HEAP_BYTES) return;
  const message =
    "The JSON has too many objects and arrays to parse. Send less, or send it as text";
  throw new SignalboxError("too_large", message);
}

const COLON = /[ \t\n\r]*:/y;

function isKey(json: string, after: number): boolean {
  COLON.lastIndex = after;
  return COLON.test(json);
}

const SPACE = /[ \t\n\r]*/y;
// biome-ignore lint/suspicious/noControlCharactersInRegex: JSON forbids them in a string.
const STRING_PART = /[^"\\\0-\x1f]+|\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y;
const SCALAR = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;

/** The offset at which the text stops being JSON, or undefined if it is JSON throughout. */
function brokenAt(text: string, maxDepth = Infinity): number | undefined {
  let at = 0;
  const take = (token: RegExp | string): boolean => {
    if (typeof token === "string") return text[at] === token && ++at > 0;
    token.lastIndex = at;
    if (!token.test(text)) return false;
    at = token.lastIndex;
    return true;
  };
  const next = (token: RegExp | string): boolean => take(SPACE) && take(token);
  const restOfString = (): boolean => {
    while (take(STRING_PART));
    return take('"');
  };

  const closers: string[] = [];
  for (;;) {
    if (closers.at(-1) === "}" && !(next('"') && restOfString() && next(":"))) return at;
    const closer = next("{") ? "}" : next("[") ? "]" : undefined;
    if (closer && !next(closer)) {
      if (closers.push(closer) > maxDepth) return at;
      continue;
    }
    if (!closer && !(next('"') ? restOfString() : next(SCALAR))) return at;
    while (closers.length && next(closers.at(-1) as string)) closers.pop();
    if (!closers.length) return take(SPACE) && at === text.length ? undefined : at;
    if (!next(",")) return at;
  }
}

export const isJson = (text: string, maxDepth: number): boolean =>
  brokenAt(text, maxDepth) === undefined;

/** Says where, as the runtime's own message does only sometimes, and without quoting the text. */
export function whereBroken(text: string): string | undefined {
  const at = brokenAt(text);
  if (at === undefined) return undefined;
  const before = text.slice(0, at);
  const line = before.length - before.replaceAll("\n", "").length + 1;
  const place = `line ${line}, column ${at - before.lastIndexOf("\n")}`;
  return at < text.length ? `is broken at ${place}` : `ends too early, at ${place}`;
}
