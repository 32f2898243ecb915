import { coded, type SignalboxError } from "../protocol/errors.ts";
import { HEARTBEAT_MS, PING, PONG, SLOT_EMPTY } from "../protocol/frames.ts";
import { checkSlotAddress } from "../protocol/names.ts";
import { decodeValue, encodeValue } from "../protocol/value.ts";
import { quiet, type Timer, type Unsubscribe } from "./events.ts";
import type { Data } from "./room/types.ts";
import {
  backoff,
  baseUrl,
  isPassing,
  openSocket,
  request,
  SERVICE,
  type ServiceOptions,
  tokenOf,
} from "./service.ts";

/** A place to leave one value for a peer, and to find the one that it left. It is smokesigns' contract. */
export interface ReadWriteInterface {
  write(data: Data): Promise<void> | void;
  /** The peer's latest value, or null. */
  read(): Promise<Data> | Data;
  watch?(listener: (data: Data) => unknown): Unsubscribe;
}

export interface ConnectorOptions extends ServiceOptions {
  serverUrl: string | URL;
  /** 96 hex characters each. The peer has the two the other way round. */
  readAddress: string;
  writeAddress: string;
  /** Hears of failed writes, and of the end of a watch. The console, by default. */
  onError?: ((error: SignalboxError) => unknown) | undefined;
}

/** A `ReadWriteInterface` over two handshake slots. Values are JSON. */
export class HandshakeserverConnector implements ReadWriteInterface {
  readonly #options: ServiceOptions;
  readonly #onError: (error: SignalboxError) => unknown;
  readonly #readUrl: string;
  readonly #writeUrl: string;
  /** The latest write. The next waits for it, so that the last one called is the one that stays. */
  #writing: Promise<unknown> | undefined;

  constructor(options: ConnectorOptions) {
    const base = baseUrl(options.serverUrl);
    Object.defineProperty(this, SERVICE, { value: { url: base, options } });
    this.#options = options;
    this.#onError = options.onError ?? console.error;
    this.#readUrl = `${base}/${checkSlotAddress(options.readAddress)}`;
    this.#writeUrl = `${base}/${checkSlotAddress(options.writeAddress)}`;
  }

  write(data: unknown): Promise<void> {
    const before = this.#writing;
    const written = (async () => {
      const body = encodeValue(data);
      await before;
      await request(this.#writeUrl, this.#options, { method: "PUT", body });
    })();
    this.#writing = written.catch((error) => {
      this.#onError(error);
      return before;
    });
    return written;
  }

  read(): Promise<Data> {
    return quiet(this.#fetch().then((body) => (body ? decodeValue(body) : null)));
  }

  /**
   * Calls `listener` with the peer's present value, if it has one, and then with each change: null
   * when it is deleted. Where no socket can be had, this reads the slot every few seconds instead.
   */
  watch(listener: (data: Data) => unknown): Unsubscribe {
    const onError = this.#onError;
    let last = "undefined";
    let failures = 0;
    let stopped = false;
    let socket: WebSocket | undefined;
    let timer: Timer;

    const show = async (body?: Uint8Array): Promise<void> => {
      if (stopped || last === `${body}`) return;
      last = `${body}`;
      try {
        await listener(body ? decodeValue(body) : null);
      } catch (cause) {
        onError(coded(cause, "handler_failed", "A handler threw"));
      }
    };

    const release = (): void => {
      clearTimeout(timer);
      if (!socket) return;
      socket.onmessage = socket.onclose = null;
      socket.close();
    };

    // A read stands in for the socket, and also learns the reason if we are being refused.
    const retry = async (): Promise<void> => {
      release();
      let cause: SignalboxError | undefined;
      try {
        await show(await this.#fetch());
      } catch (error) {
        cause = error as SignalboxError;
        if (!stopped && !isPassing(cause)) return void onError(cause);
      }
      if (!stopped) timer = setTimeout(connect, backoff(failures++, cause));
    };

    const connect = async (): Promise<void> => {
      try {
        const token = await tokenOf(this.#options);
        if (stopped) return;
        socket = openSocket(this.#readUrl, { ...this.#options, token });
      } catch {
        return retry();
      }
      timer = setTimeout(retry, HEARTBEAT_MS / 2);
      socket.onerror = () => {};
      socket.onclose = retry;
      socket.onmessage = ({ data }: MessageEvent<string | ArrayBuffer>) => {
        clearTimeout(timer);
        timer = setTimeout(() => {
          timer = setTimeout(retry, HEARTBEAT_MS);
          socket?.send(PING);
        }, HEARTBEAT_MS);
        if (data === PONG) failures = 0;
        else if (typeof data !== "string") show(new Uint8Array(data));
        else if (data === SLOT_EMPTY) show();
      };
    };

    connect();
    return () => {
      stopped = true;
      release();
    };
  }

  #fetch(): Promise<Uint8Array | undefined> {
    return request(this.#readUrl, this.#options).catch((error: SignalboxError) => {
      if (error.code !== "not_found") throw error;
      return undefined;
    });
  }
}
