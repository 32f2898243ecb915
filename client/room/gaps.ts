/** The part that tells the rest of the library of a gap in the mail. That does not count as the app being told. */
import { Listeners, type Subscribe } from "../events.ts";
import { attached } from "../host.ts";
import type { RoomClient } from "./client.ts";
import { onceFor } from "./internals.ts";

function addGapWatchers(client: RoomClient): Subscribe<[]> {
  const watchers = new Listeners();
  client.parts.push({
    receive(frame) {
      if (frame.type === "gap" || (frame.type === "welcome" && frame.reset)) watchers.emit();
    },
  });
  return watchers.add;
}

/** Undefined for a TxLike that is not a room's channel. */
export function gapsBehind(channel: object): Subscribe<[]> | undefined {
  const client = attached<RoomClient>(channel, "client");
  return client && onceFor(client, "gaps", addGapWatchers);
}
