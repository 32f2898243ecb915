/**
 * `signalbox/lite`: the handshake connector and the TxLike mailbox alone, for wherever WebSockets work.
 * They are the parts of `signalbox`, with no HTTP fallback, presence or `watch` plugged in.
 */
import { SignalboxError } from "../protocol/errors.ts";
import { socketClassOf } from "./connection/socket.ts";
import { quiet } from "./events.ts";
import { createClient, type RoomClient } from "./room/client.ts";
import { type MailboxOptions as AllOptions, joinSide } from "./room/sides.ts";
import type { Channel, Data, JoinOptions } from "./room/types.ts";

export { type ErrorCode, SignalboxError } from "../protocol/errors.ts";
export type { Channel, Gap, MessageInfo } from "./room/types.ts";
export {
  type ConnectorOptions,
  type ReadWriteInterface,
  SlotConnector as HandshakeserverConnector,
} from "./slots.ts";
export { flush, type TxLike } from "./tx.ts";

export type MailboxOptions = Omit<AllOptions, "meta" | "outbox">;

function start(url: string | URL, name: string, options: JoinOptions): RoomClient {
  if (!socketClassOf(options)) {
    throw new SignalboxError("bad_request", "signalbox/lite needs a WebSocket. Pass one");
  }
  const client = createClient(url, name, options);
  client.connection.dial();
  return client;
}

/** Two sides of one room, as a TxLike. */
export function mkMailbox<Message = Data>(
  url: string | URL,
  options: MailboxOptions,
): Promise<Channel<Message>> {
  return quiet(joinSide(url, options, start));
}
