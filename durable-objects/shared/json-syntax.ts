/** Looking at JSON text without building its value. */
import { SignalboxError } from "../../protocol/errors.ts";

/** Ten bytes of JSON can take 500 of the heap, so text that the server must parse is counted first. */
const MAX_CONTAINERS = 50_000;

export function checkContainers(json: string): void {
  if (json.length <= 2 * MAX_CONTAINERS) return;
  let count = 0;
  let inString = false;
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === '"') inString = !inString;
    else if (inString && character === "\\") at++;
    else if (!inString && (character === "{" || character === "[") && ++count > MAX_CONTAINERS) {
      throw new SignalboxError(
        "too_large",
        `The JSON has over ${MAX_CONTAINERS} objects and arrays. Send less, or send it as text`,
      );
    }
  }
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
