/** One Trystero room on one deployment: a native room that carries Trystero's signals, live. */
import { sha256, toHex, toUtf8 } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { joinRoom } from "../room/join.ts";
import type { Room } from "../room/types.ts";
import { backoff, isPassing, type ServiceOptions } from "../service.ts";

/** Trystero keeps a room's id from its relays, since without a password it is the only secret. */
export const roomNameOf = async (appId: string, roomId: string): Promise<string> =>
  `trystero/${appId}/${toHex(await sha256(toUtf8(`${roomId}`)))}`;

interface Note {
  payload?: unknown;
  /** A passive peer announces nothing, and asks for the announcements of the others instead. */
  asks?: boolean;
}

export interface RelayOptions extends ServiceOptions {
  url: string;
  name: string;
  peerId: string;
  /** What Trystero last wanted announced, unless it has fallen passive. */
  announcement(): unknown;
  heard(payload: unknown, reply: (topic: string, payload: unknown) => void): void;
  failed(error: SignalboxError): void;
}

export class Relay {
  readonly url: string;
  /** The latest, whatever its state. */
  socket: WebSocket | undefined;
  readonly #options: RelayOptions;
  readonly #aborter = new AbortController();
  #room: Room | undefined;

  constructor(options: RelayOptions) {
    this.url = options.url;
    this.#options = options;
    this.#join();
  }

  announce(): void {
    const payload = this.#options.announcement();
    if (this.#room?.isConnected) this.#room.broadcast({ payload, asks: !payload });
  }

  close(): void {
    this.#aborter.abort();
  }

  async #join(failures = 0): Promise<void> {
    const { url, name, peerId, token, failed } = this.#options;
    const { signal } = this.#aborter;
    const options = { token, signal, meta: { peerId }, transient: true, WebSocket: this.#spy() };
    try {
      this.#room = await joinRoom(url, name, options);
    } catch (cause) {
      const error = cause as SignalboxError;
      if (signal.aborted) return;
      const passing = error.code === "timeout" || isPassing(error);
      if (!failures || !passing) failed(error);
      if (passing) setTimeout(() => this.#join(failures + 1), backoff(failures + 4));
      return;
    }
    // Nothing here watches presence: that would have the room look for silent members, and wake it.
    this.#room.onMessage((note, { from }) => this.#hear(note, from));
    this.#room.onError(failed);
    // Whoever came while we were away is met now.
    this.#room.onUp(() => this.announce());
    this.announce();
  }

  /** Trystero's every signal answers the peer that it has just heard, so no topic is looked up. */
  #hear(note: Note | null, from: string): void {
    const reply = (payload: unknown): void => {
      if (this.#room?.isConnected) this.#room.send(from, { payload }, { live: true });
    };
    const announcement = note?.asks && this.#options.announcement();
    if (announcement) reply(announcement);
    if (note?.payload) this.#options.heard(note.payload, (_topic, payload) => reply(payload));
  }

  /** The global `WebSocket`, but each one made is kept for `getRelaySockets`. */
  #spy(): ServiceOptions["WebSocket"] {
    const construct = (Socket: typeof WebSocket, args: [string, string[]]): WebSocket => {
      this.socket = new Socket(...args);
      return this.socket;
    };
    return globalThis.WebSocket && new Proxy(WebSocket, { construct });
  }
}
