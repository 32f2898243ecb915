/** `signalbox/worker`: the Worker as it is deployed, and its parts for a Worker of your own. */
import { createApp } from "./app.ts";
import type { Routes } from "./context.ts";

export { PairingCode } from "../durable-objects/objects/pairing-code.ts";
export { type Message, Room, type RoomEvent } from "../durable-objects/objects/room.ts";
export { Slot } from "../durable-objects/objects/slot.ts";
export type { Access, AppOptions, Bindings, Decision } from "./context.ts";
export { createApp };

const worker: Routes = createApp();
export default worker;
