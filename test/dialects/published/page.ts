// What the pages of `published.test.ts` find in the global `lib`.
export * as torrent from "@trystero-p2p/torrent";
export { default as P2PT } from "p2pt";
export { Peer } from "peerjs";
export { WebrtcProvider } from "y-webrtc";
export * as Y from "yjs";
