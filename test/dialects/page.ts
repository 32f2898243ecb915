// What these tests' pages find in the global `lib`.
export * as core from "@trystero-p2p/core";
export * from "gossip-protocol";
export { default as UniWRTCClient } from "uniwrtc/client-browser.js";
export * from "../../client/trystero/index.ts";
