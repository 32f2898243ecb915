/** Reaching the service: its URL, the token, and HTTP requests. */
import { type Bytes, concat } from "../protocol/bytes.ts";
import { coded, type ErrorBody, type ErrorCode, SignalboxError } from "../protocol/errors.ts";
import { HEARTBEAT_MS, MARKER_HEADER } from "../protocol/frames.ts";
import type { IceAnswer } from "../protocol/ice.ts";
import { decodeValue } from "../protocol/value.ts";
import type { Timer } from "./events.ts";
import { attached } from "./host.ts";

export interface ServiceOptions {
  /** A JWT, or a function that is asked for a fresh one on each connect, and before one runs out. */
  token?: string | (() => string | Promise<string>) | undefined;
  fetch?: typeof fetch | undefined;
  /** The global one by default. With none, or `null`, the client uses HTTP. */
  WebSocket?: (new (url: string, protocols: string[]) => unknown) | null | undefined;
}

/** Tests hand in a `timeScale`, so that heartbeats and all that follows from them take less real time. */
export type TimedOptions = ServiceOptions & { timeScale?: number };

export const heartbeatOf = ({ timeScale = 1 }: TimedOptions): number => HEARTBEAT_MS * timeScale;

/** Where a room or a connector came from, for the parts of the library that are handed one. */
export interface Service {
  url: string | URL;
  options: TimedOptions;
  /** What a welcome has said of `/v1/ice`, which saves asking. */
  ice?: IceAnswer | undefined;
}

export const serviceOf = (holder: object): Service | undefined => attached(holder, "service");

export const DEFAULT_TIMEOUT_MS = 15_000;
/** An upload shows no progress, so it is given the time that it takes at this rate. */
export const SLOWEST_BYTES_PER_MS = 4;

/** The URL as `http(s)`, with any path prefix and no trailing slash. */
export function baseUrl(url: string | URL): string {
  try {
    const page = globalThis.document?.baseURI ?? globalThis.location?.href;
    // "example.com" is a host that lacks its scheme, and no path.
    const isPath = typeof url === "string" && /^(\.{0,2}\/|\.+$|[\w-]+(\/|$))/.test(url);
    const { origin, pathname } = new URL(url, isPath ? page : undefined);
    if (/^(http|ws)/.test(origin))
      return origin.replace(/^ws/, "http") + pathname.replace(/\/+$/, "");
  } catch {}
  throw new SignalboxError(
    "bad_request",
    "The URL must start with http(s):// or ws(s)://, or in a page be a path",
  );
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

/** A refusal by the platform has a `code` that version 0.1 knows, and its own as the `cause`. */
export const fromBody = (body: ErrorBody & { cause?: ErrorCode }): SignalboxError =>
  new SignalboxError(body.cause ?? body.code, body.message);

export const unreachable = (cause?: unknown): SignalboxError =>
  new SignalboxError(
    "network",
    "No connection. Check the URL, the network and ALLOWED_ORIGINS",
    cause,
  );

/** Ends a connection on which something between has dropped a message. The next one reads it again. */
export const messageLost = (): Error => new Error("A message was lost");

export const outdated = (): SignalboxError =>
  new SignalboxError("unsupported_version", "The server is too old. Upgrade it");

/** Whether trying again could end differently. */
export const isPassing = ({ code }: ErrorBody): boolean =>
  /network|internal|rate_limited|session_lost|room_full|bad_setting|allowance_spent|overloaded/.test(
    code,
  );

async function readBody(response: Response, onProgress: () => void): Promise<Bytes> {
  const reader = response.body?.getReader?.();
  if (!reader) return new Uint8Array(await response.arrayBuffer());
  const chunks: Uint8Array[] = [];
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    chunks.push(next.value);
    onProgress();
  }
  return concat(chunks);
}

export interface RequestOptions {
  method?: string;
  headers?: Record<string, string>;
  body?: Bytes;
  keepalive?: boolean;
  /** Gives the request up. It must not be shared with another. */
  aborter?: AbortController;
  /** How long the answer may take to begin, or to go on. */
  waitMs?: number;
}

/** The body that the service answers with. Throws its refusal. Any other answer is a `network` error. */
export async function request(
  url: string,
  options: ServiceOptions,
  { aborter = new AbortController(), waitMs = DEFAULT_TIMEOUT_MS, ...init }: RequestOptions = {},
): Promise<Bytes> {
  const token = await tokenOf(options);
  let timer: Timer;
  const expectWithin = (ms = waitMs): void => {
    clearTimeout(timer);
    timer = setTimeout(() => aborter.abort(), ms);
  };
  let refusal: SignalboxError | undefined;
  try {
    expectWithin(waitMs + (init.body?.length ?? 0) / SLOWEST_BYTES_PER_MS);
    // Without a token there is no header of ours, so a browser makes no preflight.
    init.headers = { ...(token && { Authorization: `Bearer ${token}` }), ...init.headers };
    const response = await (options.fetch ?? fetch)(url, {
      ...init,
      signal: aborter.signal,
    });
    const body = await readBody(response, expectWithin);
    // A captive portal answers too.
    if (response.headers.has(MARKER_HEADER)) {
      if (response.ok) return body;
      refusal = fromBody((decodeValue(body) as { error: ErrorBody }).error);
    } else if (response.headers.get("Access-Control-Expose-Headers") === "ETag,Retry-After") {
      // Version 0.1 had no marker, and is known by this.
      refusal = outdated();
    }
  } catch (cause) {
    throw unreachable(cause);
  } finally {
    clearTimeout(timer);
  }
  throw refusal ?? unreachable();
}

/** The same for a value. */
export const requestValue = async <Value>(...args: Parameters<typeof request>): Promise<Value> =>
  decodeValue(await request(...args)) as Value;
