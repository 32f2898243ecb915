// What test pages find in the global `lib`.
export * as noisy from "@noisytransfer/transport";
export * from "../../client/e2ee/index.ts";
export * from "../../client/files/index.ts";
export * from "../../client/index.ts";
export * from "../../client/webrtc/index.ts";
