import { SignalboxError } from "../protocol/errors.ts";
import { deadline, quiet, type Timer, type Unsubscribe } from "./events.ts";

/** Anything that carries messages in order between two ends. It is NoisyTransfer's contract. */
// biome-ignore lint/suspicious/noExplicitAny: the default is for data whose shape the app knows.
export interface TxLike<Data = any> {
  send(data: Data): unknown;
  onMessage(listener: (data: Data) => unknown): Unsubscribe;
  /** Bytes that have been sent and are not yet safe. */
  readonly bufferedAmount?: number | undefined;
  /** Resolves when all that was sent so far is safe. */
  flush?(): Promise<void>;
  onUp?(listener: () => unknown): Unsubscribe;
  onDown?(listener: (reason?: SignalboxError) => unknown): Unsubscribe;
  /** The end, for good. */
  onClose?(listener: (reason?: SignalboxError) => unknown): Unsubscribe;
  onError?(listener: (error: SignalboxError) => unknown): Unsubscribe;
  close?(): unknown;
}

export const sendAfterClose = (): SignalboxError =>
  new SignalboxError("NC_TX_SEND", "This transport is closed. Open a new one");

type Flushable = Pick<TxLike, "flush" | "bufferedAmount">;

async function drain(tx: Flushable, timeout: number): Promise<void> {
  let timer: Timer;
  const late = new Promise<never>((_resolve, reject) => {
    const message = `Not all was sent within ${timeout} ms. Check the connection`;
    timer = deadline(timeout, () =>
      reject(new SignalboxError("NC_TRANSPORT_FLUSH_TIMEOUT", message)),
    );
  });
  try {
    if (tx.flush) await Promise.race([late, tx.flush()]);
    else
      while (tx.bufferedAmount)
        await Promise.race([late, new Promise((tick) => setTimeout(tick, 10))]);
  } finally {
    clearTimeout(timer);
  }
}

/** Waits until `tx` has nothing buffered, or rejects with `NC_TRANSPORT_FLUSH_TIMEOUT`. */
export function flush(
  tx: Flushable,
  { timeout = 15_000 }: { timeout?: number } = {},
): Promise<void> {
  return quiet(drain(tx, timeout));
}
