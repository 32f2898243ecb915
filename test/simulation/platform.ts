// The part of Cloudflare's runtime that a room uses, and the `Room` class of each version.
import { registerHooks } from "node:module";
import { importReleased } from "../released/index.ts";

// Vitest has an alias for it, and plain Node needs this.
registerHooks({
  resolve: (name, context, next) =>
    next(name === "cloudflare:workers" ? import.meta.resolve("./workers.ts") : name, context),
});

export const ROOMS = {
  today: (await import("../../durable-objects/objects/room.ts")).Room,
  "0.2": (await importReleased("0.2", "durable-objects/objects/room.ts")).Room,
  "0.1": (await importReleased("0.1", "durable-objects/room.ts")).Room,
};

/** Both ends of a `WebSocketPair`. The object has its methods, and the network `connect`s to it. */
export class Socket {
  /** When the runtime last answered a heartbeat. */
  pingedAt = 0;
  closed = false;
  #attachment = null;
  #early = [];
  #network = {
    send: (data) => this.#early.push(["send", data]),
    close: (code) => this.#early.push(["close", code]),
    queued: () => 0,
  };

  /** `queued` gives the bytes that are still on their way. */
  connect(network) {
    Object.assign(this.#network, network);
    for (const [event, value] of this.#early.splice(0)) this.#network[event](value);
  }

  get bufferedAmount() {
    return this.#network.queued();
  }

  send(data) {
    if (!this.closed) this.#network.send(data);
  }

  close(code) {
    if (this.closed) return;
    this.closed = true;
    this.#network.close(code);
  }

  serializeAttachment(value) {
    this.#attachment = structuredClone(value);
  }

  deserializeAttachment() {
    return structuredClone(this.#attachment);
  }
}

/** Node's own refuses the status of an upgrade. */
class Response {
  constructor(body, init) {
    Object.assign(this, { body }, init);
  }

  static json = (body, init) => new Response(body, init);
  json = async () => this.body;
}

export function installRuntime(world) {
  world.replace(globalThis, "Response", Response);
  world.replace(globalThis, "WebSocketRequestResponsePair", class {});
  world.replace(
    globalThis,
    "WebSocketPair",
    class {
      0 = new Socket();
      1 = this[0];
    },
  );
}
