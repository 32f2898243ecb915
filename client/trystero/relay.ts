/** One Trystero room on one deployment: a native room that carries Trystero's signals, live. */
import { sha256, toHex, toUtf8 } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { backoffMs } from "../connection/backoff.ts";
import type { Timer } from "../events.ts";
import { joinRoom } from "../room/join.ts";
import type { Room } from "../room/types.ts";
import { isPassing, type ServiceOptions } from "../service.ts";
import { Callers } from "./callers.ts";

/** Trystero keeps a room's id from its relays, since without a password it is the only secret. */
export const roomNameOf = async (appId: string, roomId: string): Promise<string> =>
  `trystero/${appId}/${toHex(await sha256(toUtf8(`${roomId}`)))}`;

interface Note {
  peerId?: unknown;
  payload?: unknown;
  /** A passive peer announces nothing, and asks for the announcements of the others instead. */
  asks?: boolean;
  /** Only an announcement to everyone starts reminders, or two peers would trade them for ever. */
  toAll?: boolean;
}

export interface RelayOptions extends ServiceOptions {
  url: string;
  name: string;
  peerId: string;
  /** What Trystero last wanted announced, unless it has fallen passive. */
  announcement(): unknown;
  isConnected(peerId: string): boolean;
  heard(payload: unknown, reply: (topic: string, payload: unknown) => void): void;
  failed(error: SignalboxError): void;
}

export class Relay {
  readonly url: string;
  /** The latest, whatever its state. */
  socket: WebSocket | undefined;
  readonly #options: RelayOptions;
  readonly #aborter = new AbortController();
  readonly #callers: Callers;
  #room: Room | undefined;
  #retry: Timer;

  constructor(options: RelayOptions) {
    this.url = options.url;
    this.#options = options;
    this.#callers = new Callers(options.isConnected, (member) => this.#send(member, this.#call()));
    this.#join();
  }

  announce(): void {
    if (this.#room?.isConnected) this.#room.broadcast({ ...this.#call(), toAll: true });
  }

  close(): void {
    this.#aborter.abort();
    this.#callers.clear();
    clearTimeout(this.#retry);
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
      if (passing)
        this.#retry = setTimeout(() => this.#join(failures + 1), backoffMs(failures + 4, error));
      if (!failures || !passing) failed(error);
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
    const peerId = note?.peerId;
    if (!note || typeof peerId !== "string") return;
    // Trystero keeps this function to repeat an offer, by when the peer may be another member.
    const reply = (payload: unknown): void =>
      this.#send(this.#callers.memberOf(peerId) ?? from, { peerId: this.#options.peerId, payload });
    const announcement = note.asks && this.#options.announcement();
    if (!note.payload && !announcement) return;
    if (!note.toAll) this.#callers.spoke(peerId, from);
    else if (!this.#callers.called(peerId, from)) return;
    if (announcement) reply(announcement);
    if (note.payload) this.#options.heard(note.payload, (_topic, payload) => reply(payload));
  }

  #call(): Note {
    const payload = this.#options.announcement();
    return { peerId: this.#options.peerId, payload, asks: !payload };
  }

  #send(member: string, note: Note): void {
    if (this.#room?.isConnected) this.#room.send(member, note, { live: true });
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
