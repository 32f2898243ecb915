import { roomPath } from "../protocol/names.ts";
import { quiet } from "./events.ts";
import type { Data, Peer } from "./room/types.ts";
import { baseUrl, requestValue, type ServiceOptions } from "./service.ts";

export interface PresenceEntry<Meta = Data> extends Peer<Meta> {
  id: string;
  online: boolean;
}

async function fetchPresence(
  url: string | URL,
  room: string,
  options: ServiceOptions,
): Promise<PresenceEntry[]> {
  return requestValue(`${baseUrl(url)}${roomPath(room)}/presence`, options);
}

/** Who is in a room and who has been, without joining it. */
export function getPresence<Meta = Data>(
  url: string | URL,
  room: string,
  options: ServiceOptions = {},
): Promise<PresenceEntry<Meta>[]> {
  return quiet(fetchPresence(url, room, options));
}
