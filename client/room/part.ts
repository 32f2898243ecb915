import type { SignalboxError } from "../../protocol/errors.ts";
import type { ClientFrame, Hello, ServerFrame } from "../../protocol/frames.ts";
import type { Ending } from "../connection/transport.ts";

/** Something that plugs into a room's client. It is in a bundle only if something there plugs it in. */
export interface Part {
  /** Adds to the hello of an attempt. */
  hello?(hello: Hello): void;
  /** Nothing that was sent is known to have arrived, so what still matters is to be sent again. */
  rewind?(): void;
  /** What it had to send went with the latest hello. */
  wentEarly?: boolean;
  receive?(frame: ServerFrame): void;
  /** What it has to send. With `all`, the room or the page is closing. */
  take?(all?: boolean): Iterable<ClientFrame>;
  /** All that could be sent has been. */
  flushed?(all?: boolean): void;
  /** A session has ended, or an attempt has failed. */
  down?(error: SignalboxError, ending?: Ending): void;
  close?(reason?: SignalboxError): void;
}
