import { Listeners } from "../events.ts";
import { attach, attached } from "../host.ts";
import type { RoomClient } from "./client.ts";

/** What a room offers to the rest of the library alone. */
export interface RoomInternals {
  readonly name: string;
  readonly client: RoomClient;
}

export const internalsOf = (room: object): RoomInternals | undefined => attached(room, "internals");

/** What is added to a client or a room when it is first needed, such as a part. */
export function onceFor<Owner extends object, Value>(
  owner: Owner,
  name: string,
  add: (owner: Owner) => Value,
): Value {
  const value = attached<Value>(owner, name) ?? add(owner);
  attach(owner, name, value);
  return value;
}

/** Hears when more is pending for a feed: it has been published, or was left by an earlier page. */
export const queuedIn = (client: RoomClient): Listeners =>
  onceFor(client, "queued", () => new Listeners());
