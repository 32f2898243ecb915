/** From a name to the object that holds it. */
import type { Question, Ticket } from "../durable-objects/objects/room.ts";
import type { Rights } from "../durable-objects/shared/rights.ts";
import { badSetting } from "../durable-objects/shared/settings.ts";
import type { Bindings, Context } from "./context.ts";
import { addressOf } from "./rates.ts";
import { requireUpgrade } from "./requests.ts";
import { bodyResponse } from "./responses.ts";
import { RoomStub } from "./room-stub.ts";

/** Each has objects of its own, so that no dialect's names reach another's rooms. */
export const SPACES = [
  "room",
  "topics",
  "uniwrtc",
  "dcp",
  "peerjs",
  "y-webrtc",
  "tracker",
] as const;
type Space = (typeof SPACES)[number];

export function binding<Name extends keyof Bindings & string>(
  c: Context,
  name: Name,
): NonNullable<Bindings[Name]> {
  const bound = c.env[name];
  if (!bound) throw badSetting(name, "binding is missing from its Wrangler configuration");
  return bound;
}

/** All that is asked of it is asked under these rights. */
export function roomNamed(
  c: Context,
  name: string,
  rights: Rights,
  space: Space = "room",
): RoomStub {
  const rooms = binding(c, "SIGNALBOX_ROOMS");
  return new RoomStub(
    () => rooms.getByName(`${space}:${name}`),
    rights.sub ?? addressOf(c),
    rights,
  );
}

/** Has a dialect answer the request. */
export async function ask(room: RoomStub, question: Question): Promise<Response> {
  const { status, body } = await room.ask(question);
  return bodyResponse(body, status);
}

/** Answers the upgrade of another project's client, which offers no subprotocol. */
export async function handOver(c: Context, room: RoomStub, ticket: Ticket): Promise<Response> {
  requireUpgrade(c);
  return new Response(null, { status: 101, webSocket: await room.connect(ticket) });
}
