/** Keeps one connection to a room up: reconnects, notices silence, and picks the transport. */
import { coded, type SignalboxError } from "../../protocol/errors.ts";
import {
  type ClientFrame,
  HEARTBEAT_MS,
  type Hello,
  HIDDEN_LEASE_MS,
  LEASE_MS,
  type ServerFrame,
} from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import type { Timer, Unsubscribe } from "../events.ts";
import {
  backoff,
  fromBody,
  isPassing,
  openSocket,
  type ServiceOptions,
  tokenOf,
  unreachable,
} from "../service.ts";
import { httpTransport } from "../transports/http.ts";
import { socketTransport } from "../transports/socket.ts";
import type { Transport } from "../transports/transport.ts";
import { isHidden, watchPage } from "./page.ts";

/** How long an upgrade, or a probe of a doubtful link, may go unanswered. */
const STALL_MS = 3000;
/** A token function gets this many chances to give one that has not expired. */
const TOKEN_TRIES = 3;

export interface ConnectionEvents {
  hello(): Hello;
  frame(frame: ServerFrame): void;
  /** A connection has ended, or an attempt has failed. Another follows unless it is `final`. */
  down(error: SignalboxError, wasUp: boolean, final: boolean): void;
}

export class Connection {
  up = false;
  http = false;
  readonly #url: string;
  readonly #options: ServiceOptions;
  readonly #events: ConnectionEvents;
  readonly #unwatch: Unsubscribe;
  #transport: Transport | undefined;
  /** Rises whenever a connection begins or ends, so that late events of an earlier one are dropped. */
  #attempt = 0;
  /** The page has been left, and may be in the back/forward cache. */
  #frozen = false;
  #failures = 0;
  #expiries = 0;
  /** Connections in a row that fell silent. A slow link looks like that, so each buys more time. */
  #silences = 0;
  /** The lease that the server has. */
  #lease = 0;
  #probeMs = STALL_MS;
  /** The next attempt, or the deadline for hearing something. */
  #timer: Timer;
  #heartbeat: Timer;
  #probeTimer: Timer;

  constructor(url: string, options: ServiceOptions, events: ConnectionEvents) {
    this.#url = url;
    this.#options = options;
    this.#events = events;
    this.#unwatch = watchPage((type) => this.#onPage(type));
    this.#connect();
  }

  send(frames: ClientFrame[]): void {
    if (this.up && frames.length) this.#transport?.send(encodeValue(frames));
  }

  /** Resolves, if it is a promise, when the last packets have reached the room. */
  close(): unknown {
    this.#unwatch();
    return this.#release(true);
  }

  async #connect(http = false): Promise<void> {
    this.#release();
    const attempt = this.#attempt;
    const ifCurrent =
      <Arg>(action: (arg: Arg) => void) =>
      (arg: Arg): void => {
        if (attempt === this.#attempt) action(arg);
      };
    const failed = ifCurrent((cause: unknown) =>
      this.#fail(coded(cause, "network", "No connection")),
    );

    // Set first, so that a token function that fails or hangs is not taken for a blocked socket.
    this.http = true;
    this.#expect(HEARTBEAT_MS * (1 + this.#silences));
    try {
      const options = { ...this.#options, token: await tokenOf(this.#options) };
      if (attempt !== this.#attempt) return;
      this.http = http;
      this.#declareLease();
      const hello = encodeValue({ ...this.#events.hello(), attempt, lease: this.#lease });
      if (!http) this.#expect(STALL_MS);
      const heard = ifCurrent((packet?: Uint8Array) => {
        try {
          this.#hear(packet);
        } catch (cause) {
          failed(unreachable(cause));
        }
      });
      this.#transport = (http ? httpTransport : socketTransport)(this.#url, options, hello, {
        heard,
        failed,
      });
    } catch (cause) {
      failed(cause);
    }
  }

  #hear(packet: Uint8Array | undefined): void {
    const attempt = this.#attempt;
    if (this.up) {
      this.#disarm();
      if (!packet && !this.http) this.#silences = 0;
      this.#declareLease();
    }
    for (const frame of packet ? (decodeValue(packet, true) as ServerFrame[]) : []) {
      if (attempt !== this.#attempt) return;
      if (frame.type === "error") this.#fail(fromBody(frame));
      else if (frame.type === "mark") this.send([frame]);
      else {
        if (frame.type === "welcome") this.#welcomed();
        // Only work that gets through proves the server well, and ends the backoff.
        else this.#failures = 0;
        this.#events.frame(frame);
      }
    }
  }

  #welcomed(): void {
    this.up = true;
    this.#expiries = 0;
    this.#disarm();
    this.#declareLease();
    this.#heartbeat = setInterval(() => {
      this.#failures = 0;
      if (!this.#timer) this.#expect(HEARTBEAT_MS * (1 + this.#silences));
      this.#transport?.ping();
    }, HEARTBEAT_MS);
    if (this.http) this.#probeSockets();
    else this.#probeMs = STALL_MS;
  }

  /** On a slow uplink heartbeats queue behind a large message, so silence buys a longer lease too. */
  #declareLease(): void {
    const patience = this.http ? 1 : 1 + this.#silences;
    const ms = isHidden() ? HIDDEN_LEASE_MS : Math.min(HIDDEN_LEASE_MS, LEASE_MS * patience);
    if (ms !== this.#lease) this.send([{ type: "lease", ms }]);
    this.#lease = ms;
  }

  /** An upgrade with no hello is answered by the Worker alone, and disturbs no session. */
  #probeSockets(): void {
    const attempt = this.#attempt;
    this.#probeTimer = setTimeout(() => {
      try {
        const socket = openSocket(this.#url, { ...this.#options, token: undefined });
        socket.onerror = () => {};
        socket.onmessage = () => attempt === this.#attempt && this.#fail(unreachable());
        AbortSignal.timeout(STALL_MS).onabort = () => socket.close();
        this.#probeMs = Math.min(this.#probeMs * 2, 60_000);
        this.#probeSockets();
      } catch {
        // There is no WebSocket here, and there never will be.
      }
    }, this.#probeMs);
  }

  #disarm(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  #expect(ms: number): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      if (this.up || this.http) this.#silences = Math.min(this.#silences + 1, 6);
      this.#fail(unreachable());
    }, ms);
  }

  #fail(error: SignalboxError): void {
    const wasUp = this.up;
    if (!wasUp && !this.http && error.code === "network") return void this.#connect(true);

    if (wasUp && !this.http && error.code === "session_lost") this.#silences++;
    const renewable =
      error.code === "token_expired" &&
      typeof this.#options.token === "function" &&
      ++this.#expiries <= TOKEN_TRIES;
    this.#release();
    this.#timer = setTimeout(() => this.#connect(), backoff(this.#failures++, error));
    this.#events.down(error, wasUp, !renewable && !isPassing(error));
  }

  #release(leaving?: boolean): unknown {
    this.#attempt++;
    this.up = false;
    clearTimeout(this.#timer);
    clearTimeout(this.#probeTimer);
    clearInterval(this.#heartbeat);
    const transport = this.#transport;
    this.#transport = undefined;
    return transport?.close(leaving);
  }

  #onPage(type: string): void {
    if (type === "pagehide") {
      // An open socket would keep the page out of the back/forward cache.
      const wasUp = this.up;
      this.#frozen = true;
      this.#release(true);
      this.#events.down(unreachable(), wasUp, false);
    } else if (this.#frozen === (type === "pageshow")) {
      this.#frozen = false;
      if (this.up) this.#declareLease();
      if (isHidden() && type === "visibilitychange") return;
      // The network may have changed under a link that will never report it.
      if (!this.up) this.#connect();
      else if (this.http && type === "online") this.#fail(unreachable());
      else {
        this.#expect(STALL_MS);
        this.#transport?.ping();
      }
    }
  }
}
