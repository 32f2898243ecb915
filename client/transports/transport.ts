import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import type { ServiceOptions } from "../service.ts";

/** One connection's worth of packets, in order and with none missing. Any doubt ends it. */
export interface Transport {
  send(packet: Bytes): void;
  /** Asks for a sign of life. */
  ping(): void;
  /** `leaving` tells the room that the member is gone. Otherwise it is expected back. */
  close(leaving?: boolean): unknown;
}

export interface TransportEvents {
  /** A packet, or with none, a sign of life. */
  heard(packet?: Uint8Array): void;
  failed(error: SignalboxError): void;
}

/** `options.token` is text by now. */
export type OpenTransport = (
  url: string,
  options: ServiceOptions,
  hello: Bytes,
  events: TransportEvents,
) => Transport;
