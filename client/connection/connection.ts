/** Keeps one session with the server up: it gets a token, opens a transport, and after a failure tries again. */
import { coded, type SignalboxError } from "../../protocol/errors.ts";
import {
  HEARTBEAT_MS,
  type Hello,
  HIDDEN_LEASE_MS,
  type ServerFrame,
} from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import type { Timer } from "../events.ts";
import {
  fromBody,
  isPassing,
  outdated,
  type Service,
  type ServiceOptions,
  tokenOf,
  unreachable,
} from "../service.ts";
import { backoffMs } from "./backoff.ts";
import { openSession, type Session } from "./session.ts";
import { socketTransport } from "./socket.ts";
import type { Ending, OpenTransport } from "./transport.ts";

/** A token function gets this many chances to give one that has not expired. */
const TOKEN_TRIES = 3;
const MAX_PATIENCE = 6;

export interface ConnectionEvents {
  /** `attempt` counts from 1. */
  hello(attempt: number): Hello;
  frame(frame: ServerFrame): void;
  /** The session can take more. */
  ready(): void;
  /** A session has ended, or an attempt has failed. With an `ending`, the network is to blame. */
  down(error: SignalboxError, isFinal: boolean, ending?: Ending): void;
}

export interface Connection {
  /** Set from the welcome on. */
  session?: Session | undefined;
  /** Those of the latest attempt. Once it has its `token`, that is text. */
  options?: ServiceOptions;
  openTransport: OpenTransport;
  /** Begins an attempt now, in place of whatever there is. */
  dial(): Promise<void>;
  /** Ends whatever there is, until `dial`. Resolves, if it gives a promise, when the last packets have arrived. */
  stop(leaving?: boolean): Promise<unknown> | undefined;
}

export function createConnection(
  url: string,
  service: Service,
  events: ConnectionEvents,
): Connection {
  /** Also while it is opening. */
  let session: Session | undefined;
  let timer: Timer;
  let [stops, attempts, expiredTokens] = [0, 0, 0];
  /** Counted apart, so that an outage does not lengthen the wait after one `overloaded`. */
  let [failures, overloads] = [0, 0];
  /** Rises with each silence in a row, since a slow link can look like that. */
  let patience = 1;

  function stop(leaving?: boolean): Promise<unknown> | undefined {
    const ending = session;
    stops++;
    clearTimeout(timer);
    session = connection.session = undefined;
    return ending?.close(leaving);
  }

  function failAfter(ms: number): void {
    clearTimeout(timer);
    timer = setTimeout(() => fail(unreachable(), {}), ms);
  }

  function fail(error: SignalboxError, ending?: Ending): void {
    const isRenewable =
      error.code === "token_expired" &&
      typeof service.options.token === "function" &&
      expiredTokens++ < TOKEN_TRIES;
    if (ending?.silent && patience < MAX_PATIENCE) patience++;
    stop();
    timer = setTimeout(
      dial,
      backoffMs(error.code === "overloaded" ? overloads++ : failures++, error),
    );
    events.down(error, !isRenewable && !isPassing(error), ending);
  }

  function heard(frame?: ServerFrame): void {
    if (frame?.type === "error" || (frame?.type === "welcome" && !frame.features)) {
      fail(frame.type === "error" ? fromBody(frame) : outdated());
      return;
    }
    if (frame?.type === "welcome") {
      clearTimeout(timer);
      connection.session = session;
      expiredTokens = 0;
    } else {
      // Only what gets through after the welcome shows the server to be well.
      failures = overloads = 0;
    }
    if (frame) events.frame(frame);
    // A heartbeat's answer has come in time, so the link is not a slow one.
    else patience = 1;
  }

  async function dial(): Promise<void> {
    stop();
    const own = stops;
    connection.options ??= service.options;
    failAfter(3 * HEARTBEAT_MS);
    try {
      const options = { ...service.options, token: await tokenOf(service.options) };
      if (own !== stops) return;
      // A large welcome takes its time on a slow link.
      failAfter(HIDDEN_LEASE_MS);
      connection.options = options;
      session = openSession(connection.openTransport, {
        url,
        options,
        patience,
        hello: () => encodeValue(events.hello(++attempts)),
        heard,
        ready: events.ready,
        failed: fail,
      });
    } catch (cause) {
      if (own === stops) fail(coded(cause, "network", "No connection"));
    }
  }

  const connection: Connection = { openTransport: socketTransport, dial, stop };
  return connection;
}
