/** The native protocol's socket, and the plain routes for presence and mail. */
import type { Ticket } from "../../durable-objects/objects/room.ts";
import { parseHello } from "../../durable-objects/shared/schemas.ts";
import { upgraded } from "../../durable-objects/shared/sockets.ts";
import { type Bytes, fromBase64 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { HELLO_PREFIX, PROTOCOL, TRIAL } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { admit, authenticate, type Credentials } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { ask, roomNamed, socketTo } from "../objects.ts";
import {
  checkQuery,
  fromSubprotocol,
  identify,
  nameInPath,
  readBody,
  requireUpgrade,
  subprotocols,
} from "../requests.ts";
import { trialSocket } from "./trial.ts";

export const roomInPath = (c: Context): string => nameInPath(c, "room", "room name");

/** Checks and authorises a hello. Its secret goes no further than this. */
export async function ticketFor(
  c: Context,
  room: string,
  encoded: Uint8Array,
  credentials?: Credentials,
): Promise<Extract<Ticket, { dialect: "native" }>> {
  const { secret, ...hello } = parseHello(encoded);
  const id = await identify(hello.id, secret);
  const { expires } = await admit(c, { kind: "room", room, id }, credentials);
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

export function addRoomRoutes(app: Routes): void {
  app.get("/v1/rooms/:room", async (c) => {
    requireUpgrade(c);
    const room = roomInPath(c);
    if (subprotocols(c).includes(TRIAL)) return authenticate(c, room).then(trialSocket);
    const ticket = await ticketFor(c, room, helloInUpgrade(c));
    return upgraded(await socketTo(roomNamed(c, room), { ticket }));
  });

  app.get("/v1/rooms/:room/presence", async (c) => {
    const room = roomInPath(c);
    await admit(c, { kind: "room", room });
    return ask(roomNamed(c, room), { dialect: "plain", request: "presence", input: null });
  });

  app.post("/v1/rooms/:room/mail", async (c) => {
    const room = roomInPath(c);
    const from = await admitPlain(c, room, true);
    checkQuery(c, ["id", "to"]);
    const to = checkName(c.req.query("to"), "recipient, in ?to=,");
    const body = await readBody(c, c.var.signalbox.limits.MAX_MESSAGE_BYTES, "MAX_MESSAGE_BYTES");
    const input = { from, to, body, contentType: c.req.header("Content-Type") ?? "" };
    return ask(roomNamed(c, room), { dialect: "plain", request: "send", input });
  });

  app.get("/v1/rooms/:room/mail", async (c) => {
    const room = roomInPath(c);
    const id = await admitPlain(c, room, false);
    checkQuery(c, ["id", "cursor"]);
    const cursor = c.req.query("cursor") ?? "0";
    if (!/^\d{1,15}$/.test(cursor)) {
      throw new SignalboxError(
        "bad_request",
        "?cursor= must be the whole number from the last answer",
      );
    }
    const input = { id, cursor: Number(cursor) };
    return ask(roomNamed(c, room), { dialect: "plain", request: "read", input });
  });
}

/** Says why a path under `/v<number>/rooms` matched nothing, if the reason is plain. */
export function explainRoomPath(path: string): SignalboxError | undefined {
  if (/\/v(?!1\/)\d+\/rooms\//.test(path)) return unsupported();
  if (!/\/v1\/rooms(\/?$|\/\/)/.test(path)) return undefined;
  return new SignalboxError("bad_name", "The room name must be text of 1 to 256 bytes");
}
