/** The native protocol's socket, and the plain routes for presence and mail. */
import type { NativeTicket } from "../../durable-objects/dialects/index.ts";
import { parseJson } from "../../durable-objects/dialects/json.ts";
import { unwrap } from "../../durable-objects/faults.ts";
import { parseHello } from "../../durable-objects/schemas.ts";
import { upgraded } from "../../durable-objects/sockets.ts";
import { type Bytes, fromBase64, fromUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { HELLO_PREFIX, PROTOCOL } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { roomNamed, socketTo } from "../objects.ts";
import {
  fromSubprotocol,
  identify,
  nameInPath,
  readBody,
  requireUpgrade,
  subprotocols,
} from "../requests.ts";

export const roomInPath = (c: Context): string => nameInPath(c, "room", "room name");

export const NO_STORE = { "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff" };

/** An encoded value is plain JSON unless it holds bytes, which follow a line feed. */
export function valueResponse(c: Context, value: Uint8Array): Response {
  const type = value.includes(10) ? "application/octet-stream" : "application/json";
  return c.body(value as Bytes, 200, { ...NO_STORE, "Content-Type": type });
}

/** Checks and authorises a hello. Its secret goes no further than this. */
export async function ticketFor(
  c: Context,
  room: string,
  encoded: Uint8Array,
): Promise<NativeTicket> {
  const { secret, ...hello } = parseHello(encoded);
  const id = await identify(hello.id, secret);
  const { expires } = await admit(c, { kind: "room", room, id });
  return { dialect: "native", params: { ...hello, id }, expires };
}

const unsupported = (): SignalboxError =>
  new SignalboxError(
    "unsupported_version",
    `This server speaks ${PROTOCOL} only. Update it, or use that version`,
  );

function helloInUpgrade(c: Context): Bytes {
  if (!subprotocols(c).includes(PROTOCOL)) throw unsupported();
  try {
    return fromBase64(fromSubprotocol(c, HELLO_PREFIX) ?? "?");
  } catch {
    throw new SignalboxError(
      "bad_request",
      `Offer the hello as the subprotocol ${HELLO_PREFIX}<base64url>`,
    );
  }
}

/** No secret gives this id. Anonymous senders share it, and so share one part of a mailbox. */
const ANONYMOUS = `~${"0".repeat(32)}`;

async function admitPlain(c: Context, room: string, mayBeAnonymous: boolean): Promise<string> {
  const name = c.req.query("id");
  const secret = c.req.header("Signalbox-Secret");
  const anonymous = mayBeAnonymous && name === undefined && secret === undefined;
  const id = anonymous ? ANONYMOUS : await identify(name, secret);
  await admit(c, { kind: "room", room, id });
  return id;
}

function messageIn(c: Context, body: Bytes): unknown {
  const type = c.req.header("Content-Type")?.toLowerCase() ?? "";
  if (type.startsWith("application/octet-stream")) return body;
  try {
    const text = fromUtf8(body).replace(/^\uFEFF/, "");
    if (!type.includes("json")) return text;
    const value = parseJson(text);
    if (value !== undefined) return value;
  } catch {
    // Not UTF-8, which has the same remedy.
  }
  const remedy = "Send UTF-8 text, JSON as application/json, or bytes as application/octet-stream";
  throw new SignalboxError("bad_value", `The body is not what its Content-Type says. ${remedy}`);
}

export function addRoomRoutes(app: Routes): void {
  app.get("/v1/rooms/:room", async (c) => {
    requireUpgrade(c);
    const room = roomInPath(c);
    const ticket = await ticketFor(c, room, helloInUpgrade(c));
    return upgraded(await socketTo(roomNamed(c, room), { ticket }));
  });

  app.get("/v1/rooms/:room/presence", async (c) => {
    const room = roomInPath(c);
    await admit(c, { kind: "room", room });
    return valueResponse(c, await roomNamed(c, room).presence());
  });

  app.post("/v1/rooms/:room/mail", async (c) => {
    const room = roomInPath(c);
    const from = await admitPlain(c, room, true);
    const to = checkName(c.req.query("to"), "recipient, in ?to=,");
    const body = await readBody(c, c.var.signalbox.limits.MAX_MESSAGE_BYTES, "MAX_MESSAGE_BYTES");
    unwrap(await roomNamed(c, room).sendMail(from, to, messageIn(c, body)));
    return c.json({ from, to }, 201);
  });

  app.get("/v1/rooms/:room/mail", async (c) => {
    const room = roomInPath(c);
    const id = await admitPlain(c, room, false);
    const cursor = c.req.query("cursor") ?? "0";
    if (!/^\d{1,15}$/.test(cursor)) {
      throw new SignalboxError(
        "bad_request",
        "?cursor= must be the whole number from the last answer",
      );
    }
    const mail = await roomNamed(c, room).readMail(id, Number(cursor));
    return c.body(mail, 200, { ...NO_STORE, "Content-Type": "application/json" });
  });
}

/** Says why a path under `/v<number>/rooms` matched nothing, if the reason is plain. */
export function explainRoomPath(path: string): SignalboxError | undefined {
  if (/\/v(?!1\/)\d+\/rooms\//.test(path)) return unsupported();
  if (!/\/v1\/rooms(\/?$|\/\/)/.test(path)) return undefined;
  return new SignalboxError("bad_name", "The room name must be text of 1 to 256 bytes");
}
