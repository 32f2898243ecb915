/** Reaching the service: its URL, the token, and HTTP requests. */
import type { Bytes } from "../protocol/bytes.ts";
import {
  coded,
  type ErrorBody,
  type ErrorCode,
  isPlatformRefusal,
  SignalboxError,
} from "../protocol/errors.ts";
import { PLATFORM_RETRY_MS, PROTOCOL, TOKEN_PREFIX } from "../protocol/frames.ts";

export interface ServiceOptions {
  /** A JWT, or a function that is asked for a fresh one on each connect. */
  token?: string | (() => string | Promise<string>) | undefined;
  fetch?: typeof fetch | undefined;
  /** The global one by default. With none, or `null`, the client uses HTTP. */
  WebSocket?: (new (url: string, protocols: string[]) => unknown) | null | undefined;
}

/** Where a room or a connector came from, for the parts of the library that are handed one. */
export interface Service {
  url: string | URL;
  options: ServiceOptions;
}

/** A registered symbol, so that it works between entry points that were bundled apart. */
export const SERVICE: unique symbol = /* @__PURE__ */ Symbol.for("signalbox");

export const serviceOf = (holder: object): Service | undefined =>
  (holder as { [SERVICE]?: Service })[SERVICE];

export const DEFAULT_TIMEOUT_MS = 15_000;

/** The URL as `http(s)`, with any path prefix and no trailing slash. */
export function baseUrl(url: string | URL): string {
  try {
    const { origin, pathname } = new URL(url);
    if (/^(http|ws)/.test(origin))
      return origin.replace(/^ws/, "http") + pathname.replace(/\/+$/, "");
  } catch {}
  throw new SignalboxError("bad_request", "The URL must start with http(s):// or ws(s)://");
}

export async function tokenOf({ token }: ServiceOptions): Promise<string | undefined> {
  try {
    token = (typeof token === "function" ? await token() : token)?.trim();
  } catch (cause) {
    throw coded(cause, "network", "Getting a token failed");
  }
  // Anything else would make the browser throw, with the token in its message.
  if (token && /[^\w.~+-]/.test(token))
    throw new SignalboxError("unauthorized", "The token is not a JWT");
  return token;
}

export const fromBody = ({
  code,
  cause,
  message,
}: ErrorBody & { cause?: ErrorCode }): SignalboxError =>
  new SignalboxError(cause && isPlatformRefusal(cause) ? cause : code, message);

export const unreachable = (cause?: unknown): SignalboxError =>
  new SignalboxError(
    "network",
    "No connection. Check the URL, the network and ALLOWED_ORIGINS",
    cause,
  );

/** Gives the answer's body, or throws the server's own error. */
export async function request(
  url: string,
  options: ServiceOptions,
  init?: RequestInit,
): Promise<Bytes> {
  const token = await tokenOf(options);
  let error: ErrorBody | undefined;
  try {
    // Without a token there is no header of ours, so a browser makes no preflight.
    const response = await (options.fetch ?? fetch)(url, {
      headers: token ? { Authorization: `Bearer ${token}` } : {},
      signal: AbortSignal.timeout(DEFAULT_TIMEOUT_MS),
      ...init,
    });
    if (response.ok) return new Uint8Array(await response.arrayBuffer());
    // A gateway in between may have JSON errors of its own, which are no reason to give up.
    const body = ((await response.json()) as { error: ErrorBody }).error;
    const refusal = response.status < 429 && /^[a-z_]+$/.exec(body.code)?.[0] === body.code;
    if (refusal || isPassing(body)) error = body;
  } catch (cause) {
    throw unreachable(cause);
  }
  throw error ? fromBody(error) : unreachable();
}

/** Throws where there is no `WebSocket`. */
export function openSocket(
  url: string,
  options: ServiceOptions,
  ...protocols: string[]
): WebSocket {
  const { token, WebSocket: Socket = globalThis.WebSocket } = options;
  if (token) protocols.push(TOKEN_PREFIX + token);
  const socket = new (Socket as typeof WebSocket)(url.replace("http", "ws"), [
    PROTOCOL,
    ...protocols,
  ]);
  socket.binaryType = "arraybuffer";
  return socket;
}

/** Whether trying again could end differently. */
export const isPassing = ({ code }: ErrorBody): boolean =>
  isPlatformRefusal(code) ||
  /network|internal|rate_limited|session_lost|room_full|bad_setting/.test(code);

/** Doubles from 100 ms to 6 s, or takes minutes. Jitter keeps clients from all returning at once. */
export const backoff = (failures: number, cause?: ErrorBody): number =>
  (cause && isPlatformRefusal(cause.code)
    ? 2 * PLATFORM_RETRY_MS
    : Math.min(6000, 100 * 2 ** failures)) *
  (0.5 + Math.random() / 2);
