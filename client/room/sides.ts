/** A mailbox between the two sides of a room. */
import { SignalboxError } from "../../protocol/errors.ts";
import { openChannel } from "./channel.ts";
import type { RoomClient } from "./client.ts";
import { untilJoined } from "./first-join.ts";
import type { Channel, JoinOptions } from "./types.ts";

export interface MailboxOptions extends Omit<JoinOptions, "id" | "secret"> {
  room: string;
  side: "A" | "B";
  /** Accepted for NoisyTransfer's sake. The client tells its own runs apart. */
  sessionId?: string | undefined;
}

/** `start` gives a client that is on its way into the room. */
export async function joinSide(
  url: string | URL,
  options: MailboxOptions,
  start: (url: string | URL, name: string, options: JoinOptions) => RoomClient,
): Promise<Channel> {
  const side = options?.side;
  if (side !== "A" && side !== "B")
    throw new SignalboxError("bad_request", 'The side must be "A" or "B"');
  const client = start(url, options.room, { ...options, id: side });
  await untilJoined(client, options);
  const channel = openChannel(client, side === "A" ? "B" : "A");
  return Object.assign(channel, { close: () => client.close() });
}
