/** What peer connections need to know of their room, beyond what an app is told. */
import type { SignalboxError } from "../../protocol/errors.ts";
import { Listeners, type Subscribe, type Unsubscribe } from "../events.ts";
import { addCatchUp } from "../room/catch-up.ts";
import type { RoomClient } from "../room/client.ts";
import { internalsOf, onceFor } from "../room/internals.ts";
import { routeOf } from "../room/mail.ts";
import type { Part } from "../room/part.ts";
import type { Room } from "../room/types.ts";

export interface RoomEvents {
  /** Resolves when all the mail that waits for us now has come. */
  caughtUp(): Promise<void>;
  /** The room is about to close. What is sent now still goes out, as far as it can. */
  onClosing: Subscribe<[reason?: SignalboxError]>;
  /** The room has changed its transport. It was up all along, but a live message may have been lost. */
  onMove: Subscribe<[]>;
}

function addRoomEvents(client: RoomClient): RoomEvents {
  const closing = new Listeners<[SignalboxError?]>(client.report);
  const moves = new Listeners(client.report);
  const part: Part = {
    close: (reason) => void closing.emit(reason),
    // They hear of it once the welcome has said who is here.
    rewind: () => client.isUp && queueMicrotask(() => moves.emit()),
  };
  client.parts = [part, ...client.parts];
  return {
    caughtUp: addCatchUp(client),
    onClosing: closing.add,
    onMove: moves.add,
  };
}

/** Undefined for something that only looks like a room. */
export function eventsOf(room: Room): RoomEvents | undefined {
  const client = internalsOf(room)?.client;
  return client && onceFor(client, "events", addRoomEvents);
}

function addUnclaimed(client: RoomClient): Listeners<[route: string, from: string]> {
  const unclaimed = new Listeners<[route: string, from: string]>();
  client.mail.unclaimed = (route, from) => void unclaimed.emit(route, from);
  return unclaimed;
}

/** Tells of each sender whose mail on this label has no listener. */
export function onUnclaimed(
  room: Room,
  label: string,
  listener: (from: string) => void,
): Unsubscribe | undefined {
  const client = internalsOf(room)?.client;
  client?.mail.release();
  return (
    client &&
    onceFor(client, "unclaimed", addUnclaimed).add(
      (route, from) => route === routeOf(from, label) && listener(from),
    )
  );
}
