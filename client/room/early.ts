/** The part that sends the first packet with the hello, so that what is in it costs no round trip of its own. */
import type { ClientFrame } from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import type { RoomClient } from "./client.ts";
import { onceFor } from "./internals.ts";
import type { Part } from "./part.ts";

/** A hello travels in a header, in base64 and beside the token. Proxies take 8 KiB of that. */
const MAX_BYTES = 5000;

/** Gives the parts whose frames go early, and for each, whether on the first attempt alone. */
function addEarly(client: RoomClient): Map<Part, boolean> {
  const sources = new Map<Part, boolean>();
  let frames: ClientFrame[] = [];

  client.parts.push({
    hello(hello) {
      const isFirst = hello.attempt === 1;
      const space =
        MAX_BYTES - encodeValue(hello).length - `${client.connection.options?.token}`.length;
      frames = [];
      for (const part of client.parts) {
        // After a failure, "now" for a subscriber lies in the past, which takes the server's time to say.
        part.wentEarly = sources.has(part) && (isFirst || (!sources.get(part) && !!client.welcome));
        if (!part.wentEarly) continue;
        part.rewind?.();
        const more = [...frames, ...(part.take?.() ?? [])];
        part.wentEarly = encodeValue(more).length <= space;
        if (part.wentEarly) frames = more;
      }
      if (frames.length) hello.packet = encodeValue(frames);
    },
    receive(frame) {
      if (frame.type === "welcome" && frame.early) client.connection.session?.expect(frames);
    },
  });
  return sources;
}

/** Has the frames of this part go with the hello, if they fit. */
export function sendEarly(client: RoomClient, source: Part, firstOnly = false): void {
  onceFor(client, "early", addEarly).set(source, firstOnly);
}
