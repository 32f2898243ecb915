/** From a name to the object that holds it. */
import type { Entrance, Question, Room, Ticket } from "../durable-objects/objects/room.ts";
import { type Outcome, unwrap } from "../durable-objects/shared/faults.ts";
import { ENTRANCE_HEADER } from "../durable-objects/shared/headers.ts";
import { badSetting } from "../durable-objects/shared/settings.ts";
import { toBase64 } from "../protocol/bytes.ts";
import { encodeValue } from "../protocol/value.ts";
import type { Bindings, Context } from "./context.ts";
import { requireUpgrade } from "./requests.ts";
import { bodyResponse } from "./responses.ts";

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

export const roomNamed = (
  c: Context,
  name: string,
  space: Space = "room",
): DurableObjectStub<Room> => binding(c, "SIGNALBOX_ROOMS").getByName(`${space}:${name}`);

/** Has a dialect answer the request. */
export async function ask(room: DurableObjectStub<Room>, question: Question): Promise<Response> {
  const { status, body } = unwrap(await room.ask(question));
  return bodyResponse(body, status);
}

/** Opens a socket to the room. Nothing of the client's own request goes along. */
export async function socketTo(
  room: DurableObjectStub<Room>,
  entrance: Entrance,
): Promise<WebSocket> {
  const headers = { Upgrade: "websocket", [ENTRANCE_HEADER]: toBase64(encodeValue(entrance)) };
  const response = await room.fetch("https://room/", { headers });
  return response.webSocket ?? unwrap(await response.json<Outcome<never>>());
}

/** Answers the upgrade of another project's client, which offers no subprotocol. */
export async function handOver(
  c: Context,
  room: DurableObjectStub<Room>,
  ticket: Ticket,
): Promise<Response> {
  requireUpgrade(c);
  return new Response(null, { status: 101, webSocket: await socketTo(room, { ticket }) });
}
