/** One connection for all the components that name the same room as the same member. */
import type { SignalboxError } from "../../protocol/errors.ts";
import { Listeners, type Timer, type Unsubscribe } from "../events.ts";
import type { RoomClient } from "../room/client.ts";
import { refuseNewcomer } from "../room/first-join.ts";
import { internalsOf } from "../room/internals.ts";
import { openRoom } from "../room/join.ts";
import type { Data, JoinOptions, Room } from "../room/types.ts";
import { tokenOf } from "../service.ts";

export interface RoomState<Message = Data, Meta = Data> {
  /** Unset until it has been joined. With an `outbox`, it is there before the network is. */
  room: Room<Message, Meta> | undefined;
  status: "idle" | "connecting" | "up" | "down" | "closed";
  /** Why it is not up. */
  error: SignalboxError | undefined;
}

export const CONNECTING: RoomState = { room: undefined, status: "connecting", error: undefined };
export const IDLE: RoomState = { ...CONNECTING, status: "idle" };

/** A function is mostly a new one at each render, so all count as the same. */
const kindOf = (token: JoinOptions["token"]): unknown => typeof token === "function" || token;

const rooms = /* @__PURE__ */ new Map<string, SharedRoom>();

export const sharedRoom = (key: string): SharedRoom | undefined => rooms.get(key);

export class SharedRoom {
  state = CONNECTING;
  readonly #key: string;
  readonly #place: [url: string, name: string];
  readonly #changes = new Listeners();
  readonly #aborter = new AbortController();
  /** Those of the component that gave any last. */
  #options: JoinOptions;
  /** The token of the latest connection. */
  #tried: JoinOptions["token"];
  #leaving: Timer;
  /** The room, also before the components have it. */
  #joining: Room | undefined;

  constructor(key: string, url: string, name: string, options: JoinOptions) {
    this.#key = key;
    this.#place = [url, name];
    this.#options = options;
    rooms.set(key, this);
    this.#join();
  }

  /** The room is left a moment after its last user has gone, since StrictMode brings that straight back. */
  use(onChange: () => void): Unsubscribe {
    clearTimeout(this.#leaving);
    const remove = this.#changes.add(onChange);
    return () => {
      remove();
      if (this.#changes.size) return;
      this.#leaving = setTimeout(() => {
        rooms.delete(this.#key);
        this.#aborter.abort();
      });
    };
  }

  setToken(token: JoinOptions["token"]): void {
    const isAnother = kindOf(token) !== kindOf(this.#options.token);
    this.#options = { ...this.#options, token };
    if (!isAnother) return;
    // React lets no state change in the effect that calls this.
    if (this.state.status === "closed") queueMicrotask(() => this.#tryNewToken());
    else this.#joining?.setToken(this.#token);
  }

  /** Joins again after a refusal, or after the room has closed. */
  retry(): void {
    if (this.state.status !== "closed") return;
    this.#set(CONNECTING);
    this.#join();
  }

  #tryNewToken(): void {
    const refused = /unauthorized|token_expired|forbidden|revoked/.test(
      this.state.error?.code ?? "",
    );
    if (refused && kindOf(this.#options.token) !== kindOf(this.#tried)) this.retry();
  }

  setMeta(meta: unknown): void {
    this.#options = { ...this.#options, meta };
    this.#joining?.setMeta(meta);
  }

  #set(changes: Partial<RoomState>): void {
    this.state = { ...this.state, ...changes };
    this.#changes.emit();
  }

  readonly #token = async (): Promise<string> => {
    this.#tried = this.#options.token;
    return (await tokenOf(this.#options)) ?? "";
  };

  #join(): void {
    const ended = (error: SignalboxError | undefined): void => {
      this.#set({ status: "closed", error });
      this.#tryNewToken();
    };
    try {
      const options = { ...this.#options, token: this.#token, signal: this.#aborter.signal };
      const room = openRoom(...this.#place, options);
      const client = internalsOf(room)?.client as RoomClient;
      this.#joining = room;
      // Until the components have the room, they learn of a failure by `error` alone.
      client.isJoining = !options.outbox;
      if (options.outbox) this.#set({ room });
      else refuseNewcomer(client);
      room.onUp(() => {
        client.isJoining = false;
        this.#set({ room, status: "up", error: undefined });
      });
      room.onDown((error) => this.#set({ status: client.welcome ? "down" : "connecting", error }));
      room.onClose(ended);
    } catch (error) {
      ended(error as SignalboxError);
    }
  }
}
