/** The native protocol's socket. */
import type { Ticket } from "../../durable-objects/objects/room.ts";
import { rightsOf } from "../../durable-objects/shared/rights.ts";
import { parseHello } from "../../durable-objects/shared/schemas.ts";
import { upgraded } from "../../durable-objects/shared/sockets.ts";
import { type Bytes, fromBase64 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { HELLO_PREFIX, PROTOCOL, TRIAL } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { admit, authenticate, type Credentials } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { roomNamed } from "../objects.ts";
import {
  fromSubprotocol,
  identify,
  nameInPath,
  requireUpgrade,
  subprotocols,
} from "../requests.ts";
import { publicIce } from "./ice.ts";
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
  const member = hello.user === undefined ? { id } : { id, user: checkName(hello.user, "user") };
  const { rights } = await admit(c, { kind: "room", room, ...member }, credentials);
  return { dialect: "native", params: { ...hello, ...member, ice: publicIce(c) }, ...rights };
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

export function addRoomRoutes(app: Routes): void {
  app.get("/v1/rooms/:room", async (c) => {
    requireUpgrade(c);
    const room = roomInPath(c);
    if (subprotocols(c).includes(TRIAL)) return authenticate(c, room).then(trialSocket);
    const ticket = await ticketFor(c, room, helloInUpgrade(c));
    return upgraded(await roomNamed(c, room, rightsOf(ticket)).connect(ticket));
  });
}

/** Says why a path under `/v<number>/rooms` matched nothing, if the reason is plain. */
export function explainRoomPath(path: string): SignalboxError | undefined {
  if (/\/v(?!1\/)\d+\/rooms\//.test(path)) return unsupported();
  if (!/\/v1\/rooms(\/?$|\/\/)/.test(path)) return undefined;
  return new SignalboxError("bad_name", "The room name must be text of 1 to 256 bytes");
}
