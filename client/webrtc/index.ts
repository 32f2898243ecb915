/** `signalbox/webrtc`: connections between peers that work at once, and go direct when they can. */
export { getIceServers } from "./ice.ts";
export { Link, type LinkOptions } from "./link.ts";
export { joinMesh, type Mesh, type MeshOptions } from "./mesh.ts";
export type { StreamInfo } from "./mesh-streams.ts";
export { connectPeer } from "./peer.ts";
export { rtcInitiator, rtcResponder, type SignaledOptions, type SignaledTx } from "./signaled.ts";
export type { Path, PeerOptions, PeerStats, PeerTx } from "./types.ts";
