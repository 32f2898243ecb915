import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import type { Window } from "../../protocol/window.ts";
import type { TimedOptions } from "../service.ts";

/** One connection's worth of packets, in order and with none missing. Any doubt ends it. */
export interface Transport {
  send(packet: Bytes): void;
  /** `leaving` tells the server that the client is gone. Otherwise it is expected back. */
  close(leaving?: boolean): Promise<unknown> | undefined;
  /** The network may have changed under a link that will never report it. */
  doubt?(): void;
  /** If a socket's will not do. */
  window?: Window | undefined;
}

/** How a connection ended, when the network was to blame. */
export interface Ending {
  /** For how long it was heard from. Unset if it never was. */
  livedMs?: number | undefined;
  /** It did not break, but stopped answering. */
  silent?: boolean | undefined;
}

export interface TransportPlan {
  url: string;
  /** Its `token` is text, and is replaced when it is renewed. */
  options: TimedOptions;
  /** How many heartbeats an answer may take. */
  patience: number;
  /** Each call begins a new attempt. */
  hello(): Bytes;
  /** A packet, or with none, a sign of life. */
  heard(packet?: Bytes): void;
  failed(error: SignalboxError, ending?: Ending): void;
}

export type OpenTransport = (plan: TransportPlan) => Transport;
