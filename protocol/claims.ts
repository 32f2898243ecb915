/** The claims of a token that limit its holder, as whoever signs one and the server both read them. */
import { toUtf8 } from "./bytes.ts";
import { type ErrorCode, SignalboxError } from "./errors.ts";

/** By a pattern of labels, with at most one `*`: some of `r` (read), `w` (publish) and `m` (moderate). */
export type FeedsClaim = Record<string, string>;

/** It travels in a header, and rests in a socket's attachment. */
const MAX_FEEDS_CLAIM_BYTES = 4096;
/** In seconds this is the year 33658, and in milliseconds, 2001. */
export const LATEST_TIME = 1e12;

/** Gives its patterns, in the form in which labels are compared, or says what is wrong with `whose` claim. */
export function checkFeedsClaim(
  claim: unknown,
  whose: string,
  code: ErrorCode,
): [pattern: string, letters: string][] {
  const refuse = (rule: string): never => {
    throw new SignalboxError(code, `${whose} \`feeds\` ${rule}`);
  };
  if ({}.toString.call(claim) !== "[object Object]")
    refuse('must be an object, such as { "news": "r" }');
  if (toUtf8(JSON.stringify(claim)).length > MAX_FEEDS_CLAIM_BYTES)
    refuse(`has over ${MAX_FEEDS_CLAIM_BYTES} bytes. Cover several labels with one pattern`);
  return Object.entries(claim as FeedsClaim).map(([pattern, letters]) => {
    if (pattern.split("*").length > 2) refuse("may have only one * in each pattern");
    if (typeof letters !== "string" || /[^rwm]/.test(letters))
      refuse("must give each pattern some of the letters r, w and m");
    return [pattern.normalize(), letters];
  });
}

export function matches(pattern: string, label: string): boolean {
  const [start = "", end] = pattern.split("*");
  if (end === undefined) return label === pattern;
  return (
    label.length >= start.length + end.length && label.startsWith(start) && label.endsWith(end)
  );
}
