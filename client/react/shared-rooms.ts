/** One connection for all the components that name the same room as the same member. */
import type { SignalboxError } from "../../protocol/errors.ts";
import { Listeners, type Timer, type Unsubscribe } from "../events.ts";
import { joinRoom } from "../room/join.ts";
import type { Data, JoinOptions, Room } from "../room/types.ts";
import { tokenOf } from "../service.ts";

export interface RoomState<Message = Data, Meta = Data> {
  /** Unset until it has been joined. */
  room: Room<Message, Meta> | undefined;
  status: "connecting" | "up" | "down" | "closed";
  /** Why it is not up. */
  error: SignalboxError | undefined;
}

export const CONNECTING: RoomState = { room: undefined, status: "connecting", error: undefined };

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
    this.#options = { ...this.#options, token };
    this.#tryNewToken();
  }

  /** Joins again after a refusal, or after the room has closed. */
  retry(): void {
    if (this.state.status !== "closed") return;
    this.#set(CONNECTING);
    this.#join();
  }

  #tryNewToken(): void {
    const refused = /unauthorized|token_expired|forbidden/.test(this.state.error?.code ?? "");
    if (refused && kindOf(this.#options.token) !== kindOf(this.#tried)) this.retry();
  }

  setMeta(meta: unknown): void {
    this.#options = { ...this.#options, meta };
    this.state.room?.setMeta(meta);
  }

  #set(changes: Partial<RoomState>): void {
    this.state = { ...this.state, ...changes };
    this.#changes.emit();
  }

  async #join(): Promise<void> {
    const asked = this.#options;
    const token = async (): Promise<string> => {
      this.#tried = this.#options.token;
      return (await tokenOf(this.#options)) ?? "";
    };
    try {
      const room = await joinRoom(...this.#place, {
        ...asked,
        token,
        signal: this.#aborter.signal,
      });
      room.onUp(() => this.#set({ status: "up", error: undefined }));
      room.onDown((error) => this.#set({ status: "down", error }));
      room.onClose((error) => this.#set({ status: "closed", error }));
      this.#set({ room, status: "up", error: undefined });
      if (this.#options.meta !== asked.meta) room.setMeta(this.#options.meta);
    } catch (thrown) {
      const error = thrown as SignalboxError;
      // A page that was opened while offline should not have to be opened again.
      const goesOn = error.code === "timeout" && asked.timeoutMs === undefined;
      this.#set({ status: goesOn ? "connecting" : "closed", error });
      if (goesOn) this.#join();
      else this.#tryNewToken();
    }
  }
}
