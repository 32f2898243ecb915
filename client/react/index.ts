/** `signalbox/react`: hooks that are safe under StrictMode and on the server. */
export { type FeedState, type UseFeedOptions, useFeed } from "./feed.ts";
export type { PendingEntry } from "./pending.ts";
export { type PeerInfo, type UseRoomOptions, useMessages, usePeers, useRoom } from "./room.ts";
export type { RoomState } from "./shared-rooms.ts";
