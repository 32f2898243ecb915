/** The sockets that watch one slot. */
import { SignalboxError } from "../../protocol/errors.ts";
import { CLOSE_BROKEN } from "../../protocol/frames.ts";
import { Meter } from "../log/meter.ts";
import { type AccessSettings, accessChanged, stillAdmits } from "../shared/access-settings.ts";
import { errorPacket, report, tokenExpired, tooSlow } from "../shared/faults.ts";
import type { Rights } from "../shared/rights.ts";
import { closeQuietly, sendQuietly, type WireData } from "../shared/sockets.ts";
import { Memory } from "./memory.ts";
import { SendQueue } from "./send-queue.ts";
import { type Platform, socketTransport } from "./transport.ts";

interface WatcherAttachment extends Pick<Rights, "expires" | "signer" | "origin"> {
  v: 1;
  /** When it connected. */
  seen: number;
  /** A value waits in memory for it, which a deploy would lose. */
  backlogged?: boolean;
}

type Watcher = WatcherAttachment & { queue: SendQueue };

const MAX_WATCHERS = 256;

export class Watchers {
  readonly #platform: Platform;
  readonly #memory: Memory;
  readonly #meter = new Meter();
  readonly #watchers = new Map<WebSocket, Watcher>();

  constructor(platform: Platform, access: AccessSettings) {
    this.#platform = platform;
    this.#memory = new Memory(platform, () => Date.now());
    for (const socket of platform.getWebSockets()) {
      const attachment = socket.deserializeAttachment() as WatcherAttachment | null;
      if (attachment?.backlogged) this.dismiss(socket, tooSlow());
      else if (attachment && !stillAdmits(access, attachment))
        this.dismiss(socket, accessChanged());
      else if (attachment) this.#track(socket, attachment);
    }
  }

  add(socket: WebSocket, { expires, signer, origin }: Rights, greeting: WireData): void {
    // Dead sockets are never reported, so the longest silent makes way.
    if (this.#watchers.size >= MAX_WATCHERS) {
      const heardAt = ([other, { seen }]: [WebSocket, Watcher]): number =>
        this.#platform.getWebSocketAutoResponseTimestamp(other)?.getTime() ?? seen;
      const [oldest] = [...this.#watchers].reduce((a, b) => (heardAt(b) < heardAt(a) ? b : a));
      const message = `A slot has at most ${MAX_WATCHERS} watchers`;
      this.dismiss(oldest, new SignalboxError("room_full", message));
    }
    const attachment: WatcherAttachment = { v: 1, expires, signer, origin, seen: Date.now() };
    socket.serializeAttachment(attachment);
    this.#track(socket, attachment).write({ data: greeting });
  }

  push(data: WireData): void {
    for (const [socket, { expires = Infinity, queue }] of this.#watchers) {
      if (expires <= Date.now()) this.dismiss(socket, tokenExpired());
      else queue.write({ data });
    }
  }

  dismiss(socket: WebSocket, error: SignalboxError): void {
    sendQuietly(socket, errorPacket(report(error, "slot")));
    this.close(socket, CLOSE_BROKEN, error.code);
  }

  close(socket: WebSocket, code: number, reason: string): void {
    this.#watchers.get(socket)?.queue.close();
    this.#watchers.delete(socket);
    closeQuietly(socket, code, reason);
  }

  #track(socket: WebSocket, attachment: WatcherAttachment): SendQueue {
    const transport = socketTransport(this.#platform, socket, () => {});
    const queue = new SendQueue(transport, this.#memory, this.#meter, {
      onBusy: (backlogged) => transport.save({ ...attachment, backlogged }),
      onSpace() {},
      onOverrun: () => this.dismiss(socket, tooSlow()),
    });
    this.#watchers.set(socket, { ...attachment, queue });
    return queue;
  }
}
