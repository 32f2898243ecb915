/** Reading the parts of a request. */
import { bodyLimit } from "hono/body-limit";
import { routePath } from "hono/route";
import type { Bytes } from "../protocol/bytes.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { checkName, deriveId, isDerivedId, nameFromSegment } from "../protocol/names.ts";
import type { Context } from "./context.ts";

export const isUpgrade = (c: Context): boolean =>
  c.req.method === "GET" && c.req.header("Upgrade")?.toLowerCase() === "websocket";

export function requireUpgrade(c: Context): void {
  if (!isUpgrade(c))
    throw new SignalboxError("bad_request", "This route is a WebSocket: open it as one");
}

export const bearerToken = (c: Context): string | undefined =>
  /^Bearer +(.+)$/i.exec(c.req.header("Authorization") ?? "")?.[1];

export const subprotocols = (c: Context): string[] =>
  (c.req.header("Sec-WebSocket-Protocol") ?? "").split(",").map((item) => item.trim());

/** What follows `prefix` in the subprotocol that starts with it. */
export const fromSubprotocol = (c: Context, prefix: string): string | undefined =>
  subprotocols(c)
    .find((item) => item.startsWith(prefix))
    ?.slice(prefix.length);

/** For a route `/*`: whether nothing but slashes follows the prefix. No pattern of Hono's says that. */
export const isAtRoot = (c: Context): boolean =>
  c.req.path.replace(/\/+$/, "").split("/").length < routePath(c).split("/").length;

/** Reads the raw segment, because Hono lets escapes that are not UTF-8 pass as text. */
export function nameInPath(c: Context, param: string, what: string): string {
  const index = routePath(c).split("/").indexOf(`:${param}`);
  return nameFromSegment(new URL(c.req.url).pathname.split("/")[index] ?? "", what);
}

/** What people try, and what they meant to do. */
const MISTAKEN_PARAMETERS: Record<string, string> = {
  from: "The sender is ?id=",
  live: "Live messages need a session: use the client",
  label: "Labelled mail needs a session: use the client",
  user: "A user has a feed and no mailbox: use the route …/feed",
  token: "The token goes in the header Authorization: Bearer",
  secret: "The secret goes in the header Signalbox-Secret",
  after: "Use ?cursor=",
};

/**
 * Refuses a parameter that would be ignored. One that starts with "_" only gets past caches, and
 * others may be meant for the deployment's own `authorize`.
 */
export function checkQuery(c: Context, known: string[]): void {
  for (const [name, values = []] of Object.entries(c.req.queries())) {
    const refuse = (cause: string): never => {
      throw new SignalboxError("bad_request", `?${name.slice(0, 40)}= ${cause}`);
    };
    if (known.includes(name)) {
      if (values.length > 1) refuse(`is given ${values.length} times. Make one request for each`);
    } else if (!name.startsWith("_")) {
      const remedy = Object.hasOwn(MISTAKEN_PARAMETERS, name) && MISTAKEN_PARAMETERS[name];
      const mayBeForHook = c.var.signalbox.authorize && (!remedy || name === "token");
      if (!mayBeForHook)
        refuse(
          `is not known here. ${remedy || `This route takes ${known.join(", ").replace(/, (\w+)$/, " and $1")}`}`,
        );
    }
  }
}

export function wholeNumber(text: string, what: string, least: number): number {
  if (/^\d{1,15}$/.test(text) && Number(text) >= least) return Number(text);
  throw new SignalboxError("bad_request", `${what} must be a whole number, ${least} or more`);
}

/** The id that a name or a secret stands for. */
export async function identify(
  name: string | undefined,
  secret: string | undefined,
): Promise<string> {
  if (secret !== undefined) {
    checkName(secret, "secret");
    const id = await deriveId(secret);
    if (name === undefined || name === id) return id;
    throw new SignalboxError(
      "bad_request",
      "Give an id or a secret, not both: a secret makes its own id",
    );
  }
  const id = checkName(name, "id");
  if (isDerivedId(id)) {
    throw new SignalboxError(
      "forbidden",
      "This id belongs to a secret. Join with that secret instead",
    );
  }
  return id;
}

/** Refuses by `Content-Length` where there is one, and otherwise stops reading at the limit. */
export async function readBody(c: Context, maxSize: number, limit: string): Promise<Bytes> {
  const onError = (): never => {
    throw new SignalboxError(
      "too_large",
      `The body is over ${maxSize} bytes (${limit}). Send less`,
    );
  };
  await bodyLimit({ maxSize, onError })(c, async () => {});
  return new Uint8Array(await c.req.arrayBuffer());
}
