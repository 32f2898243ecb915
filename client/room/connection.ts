/**
 * Keeps one connection to a room up.
 *
 *   waiting → authorising → opening → up      A failure in any of the last three leads to waiting.
 *   parting: the page is being unloaded, but its other listeners may still send on the socket.
 *   frozen: the page has been left, and may come back from the back/forward cache.
 *   closed: the end.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import { coded, isPlatformRefusal, type SignalboxError } from "../../protocol/errors.ts";
import {
  type ClientFrame,
  type Feature,
  HEARTBEAT_MS,
  type Hello,
  HIDDEN_LEASE_MS,
  LEASE_MS,
  type ServerFrame,
  type Welcome,
} from "../../protocol/frames.ts";
import { roomPath } from "../../protocol/names.ts";
import { encodeValue } from "../../protocol/value.ts";
import { quiet, type Unsubscribe } from "../events.ts";
import { Backoff } from "../network/backoff.ts";
import { type Ending, TransportChoice, type TransportKind } from "../network/choice.ts";
import { socketClassOf } from "../network/socket.ts";
import { SocketTrials } from "../network/trials.ts";
import {
  fromBody,
  heartbeatOf,
  isPassing,
  outdated,
  request,
  type ServiceOptions,
  type TimedOptions,
  tokenOf,
  unreachable,
} from "../service.ts";
import { Line } from "./line.ts";
import { isHidden, type PageEvent, watchPage } from "./page.ts";
import { keepRenewing } from "./renewal.ts";

/** A token function gets this many chances to give one that has not expired. */
const TOKEN_TRIES = 3;

const wantedLease = (): number => (isHidden() ? HIDDEN_LEASE_MS : LEASE_MS);

export interface ConnectionEvents {
  hello(): Hello;
  frame(frame: ServerFrame): void;
  /** It can take more, or the page is about to go and must hand over what it has. */
  ready(pageIsLeaving?: boolean): void;
  /** A connection has ended, or an attempt has failed. Another follows unless it is `final`. */
  down(error: SignalboxError, wasUp: boolean, final: boolean): void;
}

type State =
  | { name: "waiting"; cause: SignalboxError }
  | { name: "authorising" | "frozen" | "closed" }
  /** `lease` is the one that the server has. */
  | { name: "opening" | "up" | "parting"; line: Line; lease: number };

/** What the latest attempt was made with, and what it learnt of the server. */
interface Attempt {
  number: number;
  options: ServiceOptions;
  features: string[];
}

export class Connection {
  readonly #place: { base: string; room: string; url: string };
  readonly #options: TimedOptions;
  readonly #events: ConnectionEvents;
  readonly #choice: TransportChoice;
  readonly #backoff = new Backoff();
  readonly #trials = new SocketTrials();
  readonly #unwatch: Unsubscribe;
  #state: State = { name: "authorising" };
  /** What belongs to the present state, and ends with it. */
  #stops: Unsubscribe[] = [];
  #attempt: Attempt;
  #expiredTokens = 0;

  constructor(base: string, room: string, options: TimedOptions, events: ConnectionEvents) {
    this.#place = { base, room, url: base + roomPath(room) };
    this.#options = options;
    this.#events = events;
    this.#attempt = { number: 0, options, features: [] };
    this.#choice = new TransportChoice(socketClassOf(options) !== null, heartbeatOf(options));
    this.#unwatch = watchPage((event) => this.#onPage(event));
    this.#connect();
  }

  /** Set while it can send. */
  get line(): Line | undefined {
    const state = this.#state;
    return state.name === "up" || state.name === "parting" ? state.line : undefined;
  }

  get pageIsLeft(): boolean {
    return this.#state.name === "parting" || this.#state.name === "frozen";
  }

  get transport(): TransportKind {
    return this.#choice.kind;
  }

  serverHas(feature: Feature): boolean {
    return this.#attempt.features.includes(feature);
  }

  /** Sends mail in a request that outlives the page, and needs no session. */
  sendLast(frames: ClientFrame[]): void {
    if (!frames.length) return;
    const body = encodeValue({ hello: this.#identity(), packet: encodeValue(frames) });
    const init = { method: "POST", body, keepalive: true };
    quiet(request(`${this.#place.url}/last`, this.#attempt.options, init));
  }

  /** Resolves, if it gives a promise, when the last packets have reached the room. */
  close(): Promise<unknown> | undefined {
    this.#unwatch();
    return this.#enter({ name: "closed" }, true);
  }

  #enter(next: State, leaving?: boolean): Promise<unknown> | undefined {
    const before = this.#state;
    this.#state = next;
    for (const stop of this.#stops.splice(0)) stop();
    const keepsLine = next.name === "up" || next.name === "parting";
    return "line" in before && !keepsLine ? before.line.close(leaving) : undefined;
  }

  #after(ms: number, action: () => void): void {
    const timer = setTimeout(action, ms);
    this.#stops.push(() => clearTimeout(timer));
  }

  async #connect(): Promise<void> {
    const state: State = { name: "authorising" };
    this.#enter(state);
    this.#after(3 * HEARTBEAT_MS, () => this.#fail(unreachable()));
    try {
      const token = await tokenOf(this.#options);
      if (this.#state === state) this.#open({ ...this.#options, token });
    } catch (cause) {
      if (this.#state === state) this.#fail(coded(cause, "network", "No connection"));
    }
  }

  #open(options: ServiceOptions): void {
    this.#attempt = { ...this.#attempt, number: this.#attempt.number + 1, options };
    const lease = wantedLease();
    const hello = {
      ...this.#events.hello(),
      attempt: this.#attempt.number,
      lease,
      features: ["parts", "replies", "skip"],
    };
    let line: Line;
    try {
      line = new Line(this.#choice.kind, {
        ...this.#place,
        options,
        hello: encodeValue(hello),
        openMs: this.#trials.openMs,
        patience: this.#choice.patience,
        heartbeatMs: heartbeatOf(options),
        frame: (frame) => this.#hear(frame),
        ready: () => this.#events.ready(),
        failed: (error, ending) => this.#fail(error, ending),
      });
    } catch (cause) {
      // A page's policy may forbid sockets.
      this.#fail(unreachable(cause), { livedMs: undefined });
      return;
    }
    this.#enter({ name: "opening", line, lease });
    this.#after(HIDDEN_LEASE_MS, () => this.#fail(unreachable(), { livedMs: undefined }));
  }

  #hear(frame: ServerFrame | undefined): void {
    if (frame?.type === "error" || (frame?.type === "welcome" && !frame.features)) {
      this.#fail(frame.type === "error" ? fromBody(frame) : outdated());
      return;
    }
    if (frame?.type === "welcome") this.#welcomed(frame);
    // Only what gets through after the welcome shows the server to be well.
    else this.#backoff.reset();
    if (frame) this.#events.frame(frame);
    // A heartbeat's answer has come in time, so the link is not a slow one.
    else this.#choice.patience = 1;
    this.#declareLease();
  }

  #welcomed({ features = [], expiresIn }: Welcome): void {
    const state = this.#state;
    if (state.name !== "opening") return;
    const { url } = this.#place;
    const { options } = this.#attempt;
    this.#enter({ ...state, name: "up" });
    this.#attempt.features = features;
    this.#expiredTokens = 0;
    if (expiresIn && typeof this.#options.token === "function") {
      const renewal = { url, source: this.#options, target: options, hello: this.#identity() };
      this.#stops.push(keepRenewing(renewal, expiresIn));
    }
    if (state.line.kind === "websocket") this.#after(6 * HEARTBEAT_MS, () => this.#trials.reset());
    else if (socketClassOf(options)) {
      const passed = (): void => this.#moveToSocket(state.line);
      this.#stops.push(this.#trials.start(url, options, this.#choice, passed));
    }
  }

  #moveToSocket(line: Line): void {
    if (line.inTransfer) {
      this.#after(HEARTBEAT_MS, () => this.#moveToSocket(line));
      return;
    }
    this.#choice.kind = "websocket";
    this.#connect();
    this.#events.down(unreachable(), true, false);
  }

  /** With an `ending`, the failure is the transport's. */
  #fail(error: SignalboxError, ending?: Ending): void {
    const choice = this.#choice;
    const [wasUp, tried] = [this.#state.name === "up", choice.kind];
    if (error.code === "network" && ending) choice.record(wasUp ? ending : { livedMs: undefined });
    if (tried === "websocket" && choice.kind === "http" && !wasUp) {
      this.#open(this.#attempt.options);
      return;
    }
    const renewable =
      error.code === "token_expired" &&
      typeof this.#options.token === "function" &&
      ++this.#expiredTokens <= TOKEN_TRIES;
    this.#enter({ name: "waiting", cause: error });
    this.#after(this.#backoff.next(error), () => this.#connect());
    this.#events.down(error, wasUp, !renewable && !isPassing(error));
  }

  /** Enough of a hello to say who is asking. */
  #identity(): Bytes {
    const { id, secret, user, client } = this.#events.hello();
    return encodeValue({ id, secret, user, client, attempt: this.#attempt.number });
  }

  #declareLease(): void {
    const state = this.#state;
    const ms = wantedLease();
    if (state.name !== "up" || state.lease === ms) return;
    state.lease = ms;
    state.line.send([{ type: "lease", ms }]);
  }

  #freeze(): void {
    const wasUp = this.line !== undefined;
    this.#enter({ name: "frozen" }, true);
    this.#events.down(unreachable(), wasUp, false);
  }

  #onPage(event: PageEvent): void {
    const state = this.#state;
    if (event === "unloaded" || event === "cached") {
      this.#events.ready(true);
      // An open socket would keep the page out of the cache, and nothing else would end an HTTP session.
      if (event === "unloaded" && state.name === "up" && state.line.kind === "websocket") {
        this.#enter({ ...state, name: "parting" });
        this.#after(0, () => this.#freeze());
      } else {
        this.#freeze();
      }
    } else if (this.pageIsLeft) {
      if (event === "restored") this.#connect();
    } else if (state.name === "up") {
      this.#declareLease();
      if (event === "online" || (event === "shown" && state.line.kind !== "http"))
        state.line.doubt();
    } else if (event === "online" || event === "shown") {
      if (state.name !== "waiting" || !isPlatformRefusal(state.cause.code)) this.#connect();
    }
  }
}
