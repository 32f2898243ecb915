/** The one deployment that a command talks to. */
import { baseUrl } from "../client/service.ts";
import { SignalboxError } from "../protocol/errors.ts";

export interface Target {
  url: string;
  token: string | undefined;
  fetch: typeof fetch;
}

export const TIMEOUT_MS = 8000;

/** Follows no redirect, so that neither a request nor its token goes anywhere else. */
const fetchHere: typeof fetch = (url, init) =>
  fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS), ...init, redirect: "manual" });

/** Takes a URL as people paste it: with no scheme, or with a token in its path. */
export function targetOf(given: string, token?: string): Target {
  const text = given.trim();
  const scheme = /^(localhost|127\.|\[::1])/i.test(text) ? "http://" : "https://";
  const base = baseUrl(text.includes("://") ? text : scheme + text);
  const [, url = base, inPath] = /^(.*\/\/.+)\/t\/([^/]+)$/.exec(base) ?? [];
  const chosen = token?.trim().replace(/^Bearer +/i, "") || inPath;
  // Anything else would make `fetch` throw, with the token in its message.
  if (chosen && /[^ -~]/.test(chosen)) {
    throw new SignalboxError(
      "unauthorized",
      "The token has a line break or a character beyond ASCII",
    );
  }
  return { url, token: chosen, fetch: fetchHere };
}
