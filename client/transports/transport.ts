import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import type { Ending } from "../network/choice.ts";
import type { ServiceOptions } from "../service.ts";

/** One connection's worth of packets, in order and with none missing. Any doubt ends it. */
export interface Transport {
  send(packet: Bytes): void;
  /** The network may have changed under a link that will never report it. */
  doubt(): void;
  /** `leaving` tells the room that the member is gone. Otherwise it is expected back. */
  close(leaving?: boolean): Promise<unknown> | undefined;
}

export interface TransportPlan {
  /** The deployment's URL, and the room's below it. */
  base: string;
  room: string;
  url: string;
  /** Its `token` is text, and is replaced when it is renewed. */
  options: ServiceOptions;
  hello: Bytes;
  openMs: number;
  patience: number;
  heartbeatMs: number;
  /** A packet, or with none, a sign of life. */
  heard(packet?: Bytes): void;
  failed(error: SignalboxError, ending: Ending): void;
}
