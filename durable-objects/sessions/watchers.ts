/** The sockets that watch one slot. */
import { SignalboxError } from "../../protocol/errors.ts";
import { CLOSE_BROKEN } from "../../protocol/frames.ts";
import { errorPacket, report, tokenExpired, tooSlow } from "../shared/faults.ts";
import { bufferedFor, closeQuietly, sendQuietly, type WireData } from "../shared/sockets.ts";
import { Outflow, type Outlet } from "./outflow.ts";
import type { Platform } from "./switchboard.ts";

interface WatcherAttachment {
  v: 1;
  expires: number | undefined;
  /** When it connected. */
  seen: number;
  /** A value waits in memory for it, which a deploy would lose. */
  backlogged?: boolean;
}

type Watcher = Outlet & WatcherAttachment;

const MAX_WATCHERS = 256;

export class Watchers {
  readonly #platform: Platform;
  readonly #outflow: Outflow;
  readonly #watchers = new Map<WebSocket, Watcher>();

  constructor(platform: Platform) {
    this.#platform = platform;
    this.#outflow = new Outflow(() => Date.now(), platform);
    for (const socket of platform.getWebSockets()) {
      const attachment = socket.deserializeAttachment() as WatcherAttachment | null;
      if (attachment?.backlogged) this.dismiss(socket, tooSlow());
      else if (attachment) this.#track(socket, attachment);
    }
  }

  add(socket: WebSocket, expires: number | undefined, greeting: WireData): void {
    // Dead sockets are never reported, so the longest silent makes way.
    if (this.#watchers.size >= MAX_WATCHERS) {
      const heardAt = ([other, { seen }]: [WebSocket, Watcher]): number =>
        this.#platform.getWebSocketAutoResponseTimestamp(other)?.getTime() ?? seen;
      const [oldest] = [...this.#watchers].reduce((a, b) => (heardAt(b) < heardAt(a) ? b : a));
      const message = `A slot has at most ${MAX_WATCHERS} watchers`;
      this.dismiss(oldest, new SignalboxError("room_full", message));
    }
    const attachment: WatcherAttachment = { v: 1, expires, seen: Date.now() };
    socket.serializeAttachment(attachment);
    this.#outflow.write(this.#track(socket, attachment), greeting);
  }

  push(data: WireData): void {
    for (const [socket, watcher] of this.#watchers) {
      if ((watcher.expires ?? Infinity) <= Date.now()) this.dismiss(socket, tokenExpired());
      else this.#outflow.write(watcher, data);
    }
  }

  dismiss(socket: WebSocket, error: SignalboxError): void {
    sendQuietly(socket, errorPacket(report(error, "slot")));
    this.close(socket, CLOSE_BROKEN, error.code);
  }

  close(socket: WebSocket, code: number, reason: string): void {
    const watcher = this.#watchers.get(socket);
    if (watcher) this.#outflow.forget(watcher);
    this.#watchers.delete(socket);
    closeQuietly(socket, code, reason);
  }

  #track(socket: WebSocket, attachment: WatcherAttachment): Watcher {
    const watcher: Watcher = {
      ...attachment,
      pipe: { send: (data) => sendQuietly(socket, data), buffered: () => bufferedFor(socket) },
      onBacklog: (backlogged) => socket.serializeAttachment({ ...attachment, backlogged }),
      onOverrun: () => this.dismiss(socket, tooSlow()),
    };
    this.#watchers.set(socket, watcher);
    return watcher;
  }
}
