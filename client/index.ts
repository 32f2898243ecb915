/** `signalbox`: rooms, mailboxes, feeds, presence and handshake slots. It has no dependencies. */
export { type ErrorCode, SignalboxError } from "../protocol/errors.ts";
export { type PublishOptions, publish, type SendMailOptions, sendMail } from "./backend.ts";
export { createCode, type Rendezvous, redeemCode } from "./codes.ts";
export { HandshakeserverConnector } from "./connector.ts";
export { openFeed } from "./feeds/feed.ts";
export type { Entry, EntryInfo, Feed, FeedGap, FeedOptions } from "./feeds/types.ts";
export { getPresence, type PresenceEntry } from "./presence.ts";
export { joinRoom, mkMailbox, openRoom } from "./room/join.ts";
export type { MailboxOptions } from "./room/sides.ts";
export type {
  Channel,
  Gap,
  JoinOptions,
  MessageInfo,
  Peer,
  PresenceEvent,
  Room,
  StoredOutbox,
} from "./room/types.ts";
export type { ServiceOptions } from "./service.ts";
export type { ConnectorOptions, ReadWriteInterface } from "./slots.ts";
export { flush, type TxLike } from "./tx.ts";
