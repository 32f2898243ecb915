/** Follows one slot: pushed over a socket, and read instead for as long as sockets do not work. */
import { type Bytes, fromUtf8 } from "../protocol/bytes.ts";
import type { SignalboxError } from "../protocol/errors.ts";
import { SLOT_EMPTY } from "../protocol/frames.ts";
import { backoffMs } from "./connection/backoff.ts";
import { TransportChoice } from "./connection/choice.ts";
import { openImpatiently, STALL_MS } from "./connection/stalls.ts";
import type { Ending, Transport } from "./connection/transport.ts";
import type { Timer, Unsubscribe } from "./events.ts";
import {
  heartbeatOf,
  isPassing,
  type ServiceOptions,
  SLOWEST_BYTES_PER_MS,
  tokenOf,
} from "./service.ts";

/** Where sockets open and then die, one that looks well is not to be relied on. */
const READS_BETWEEN_TRIES = 10;
const MAX_PATIENCE = 6;

export interface SlotWatch {
  url: string;
  options: ServiceOptions;
  read(): Promise<Bytes | undefined>;
  /** The same value may come more than once. */
  value(body: Bytes | undefined): void;
  refused(error: SignalboxError): void;
}

export function watchSlot({ url, options, read, value, refused }: SlotWatch): Unsubscribe {
  const choice = new TransportChoice(true, heartbeatOf(options));
  let socket: Transport | undefined;
  let timer: Timer;
  /** Each step has its number, so that one which was overtaken does nothing more. */
  let step = 0;
  let [size, failures, overloads] = [0, 0, 0];
  /** Rises with each silence in a row, since a large value on a slow link looks like that. */
  let patience = 1;

  function stop(): number {
    clearTimeout(timer);
    socket?.close();
    return ++step;
  }

  /** A read stands in for the socket, and also learns the reason if we are being refused. */
  async function readInstead(ending: Ending = {}, readsLeft?: number): Promise<void> {
    const own = stop();
    if (readsLeft === undefined) choice.record(ending);
    if (readsLeft === undefined && ending.silent && ending.livedMs !== undefined)
      patience = Math.min(patience + 1, MAX_PATIENCE);
    choice.kind = "websocket";
    const error = await read().then(
      (body) => {
        size = body?.length ?? 0;
        if (own === step) value(body);
        return undefined;
      },
      (cause: SignalboxError) => cause,
    );
    if (own !== step) return;
    if (error && !isPassing(error)) return refused(error);
    const left = readsLeft ?? (choice.socketsKeepDying ? READS_BETWEEN_TRIES : 0);
    timer = setTimeout(
      left ? () => readInstead(ending, left - 1) : connect,
      backoffMs(error?.code === "overloaded" ? overloads++ : failures++, error),
    );
  }

  async function connect(): Promise<void> {
    const own = stop();
    try {
      const token = await tokenOf(options);
      if (own !== step) return;
      socket = openImpatiently({
        url,
        options: { ...options, token },
        // A socket's first message is the value, which takes its time on a slow link.
        openMs: STALL_MS + size / SLOWEST_BYTES_PER_MS,
        patience,
        failed: (_, ending) => readInstead(ending),
        heard(data, isText) {
          if (!data) failures = overloads = 0;
          else if (!isText) value(data);
          else if (fromUtf8(data) === SLOT_EMPTY) value(undefined);
        },
      });
    } catch {
      if (own === step) readInstead();
    }
  }

  connect();
  return () => void stop();
}
