/** `signalbox`: rooms, mailboxes, feeds, presence and handshake slots. It has no dependencies. */
export { type ErrorCode, SignalboxError } from "../protocol/errors.ts";
export { type PublishOptions, publish, type SendMailOptions, sendMail } from "./backend.ts";
export { createCode, type Rendezvous, redeemCode } from "./codes.ts";
export {
  type ConnectorOptions,
  HandshakeserverConnector,
  type ReadWriteInterface,
} from "./connector.ts";
export { openFeed } from "./feeds/feed.ts";
export type { Entry, EntryInfo, Feed, FeedGap, FeedOptions } from "./feeds/types.ts";
export { getPresence, type PresenceEntry } from "./presence.ts";
export type { Gap, MessageInfo } from "./room/dispatcher.ts";
export { joinRoom, type MailboxOptions, mkMailbox } from "./room/join.ts";
export type { Channel, JoinOptions, Peer, PresenceEvent, Room } from "./room/types.ts";
export type { ServiceOptions } from "./service.ts";
export { flush, type TxLike } from "./tx.ts";
