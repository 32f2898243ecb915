import { roomPath } from "../protocol/names.ts";
import { decodeValue } from "../protocol/value.ts";
import { quiet } from "./events.ts";
import type { Peer } from "./room/roster.ts";
import { baseUrl, request, type ServiceOptions } from "./service.ts";

export interface PresenceEntry extends Peer {
  id: string;
  online: boolean;
}

async function fetchPresence(
  url: string | URL,
  room: string,
  options: ServiceOptions,
): Promise<PresenceEntry[]> {
  return decodeValue(
    await request(`${baseUrl(url)}${roomPath(room)}/presence`, options),
  ) as PresenceEntry[];
}

/** Who is in a room and who has been, without joining it. */
export function getPresence(
  url: string | URL,
  room: string,
  options: ServiceOptions = {},
): Promise<PresenceEntry[]> {
  return quiet(fetchPresence(url, room, options));
}
