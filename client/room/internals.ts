import { Listeners } from "../events.ts";
import { attach, attached } from "../host.ts";
import type { RoomClient } from "./client.ts";

/** What a room offers to the rest of the library alone. */
export interface RoomInternals {
  readonly name: string;
  readonly client: RoomClient;
}

export const internalsOf = (room: object): RoomInternals | undefined => attached(room, "internals");

/** A part that is plugged in when it is first needed. */
export function onceFor<Value>(
  client: RoomClient,
  name: string,
  add: (client: RoomClient) => Value,
): Value {
  const value = attached<Value>(client, name) ?? add(client);
  attach(client, name, value);
  return value;
}

/** Hears when more is pending for a feed: it has been published, or was left by an earlier page. */
export const queuedIn = (client: RoomClient): Listeners =>
  onceFor(client, "queued", () => new Listeners());
