import { SignalboxError } from "../../protocol/errors.ts";
import { deadline, quiet, type Subscribe, type Timer } from "../events.ts";
import { attach, attached } from "../host.ts";
import type { Data } from "../room/types.ts";
import type { TxLike } from "../tx.ts";
import { SecureChannel } from "./channel.ts";
import { SUPERSEDED } from "./handshakes.ts";
import { type ModeOptions, modeOf } from "./modes.ts";

export type SecureOptions = ModeOptions & {
  /** How long the peer may take to come and confirm. By default, as long as it likes. */
  timeoutMs?: number | undefined;
};

/** A TxLike whose transport can neither read nor change what it carries. */
export interface SecureTx {
  /** Throws at once for data that cannot travel, and `NC_TX_SEND` after the end. */
  send(data: unknown): Promise<void>;
  onMessage: Subscribe<[data: Data]>;
  readonly bufferedAmount: number;
  flush(): Promise<void>;
  onUp: Subscribe<[]>;
  onDown: Subscribe<[reason?: SignalboxError]>;
  /** The channel's own errors, and the transport's. */
  onError: Subscribe<[error: SignalboxError]>;
  /** There is no reason only if one of the two sides closed this channel itself. */
  onClose: Subscribe<[reason?: SignalboxError]>;
  /** Sends what is left, tells the peer, and closes the transport. */
  close(): Promise<void>;
}

/** The channels of transports that nothing can be attached to. */
const onFrozen = /* @__PURE__ */ new WeakMap<TxLike, SecureChannel>();

async function open(tx: TxLike, options: SecureOptions): Promise<SecureTx> {
  if (typeof tx?.send !== "function" || typeof tx.onMessage !== "function") {
    throw new SignalboxError("bad_request", "The transport must have send and onMessage");
  }
  const mode = modeOf(options);
  // Two channels on one transport would each take the other's frames for an attack.
  const earlier = attached<SecureChannel>(tx, "secure") ?? onFrozen.get(tx);
  earlier?.end(SUPERSEDED);
  const channel = new SecureChannel(tx, mode);
  if (Object.isExtensible(tx)) attach(tx, "secure", channel);
  else onFrozen.set(tx, channel);

  let timer: Timer;
  const { timeoutMs } = options;
  if (timeoutMs !== undefined) {
    const message = `The peer did not confirm within ${timeoutMs} ms. Both sides must call secure`;
    timer = deadline(timeoutMs, () => channel.end(new SignalboxError("timeout", message)));
  }
  await channel.opened.promise.finally(() => clearTimeout(timer));

  const never = (): void => {};
  return {
    send: (data) => channel.send(data),
    flush: () => quiet(channel.flush()),
    close: () => channel.close(),
    get bufferedAmount() {
      return channel.sealer.buffered + (tx.bufferedAmount ?? 0);
    },
    onMessage: channel.incoming.listen,
    onUp: (listener) => tx.onUp?.(listener) ?? never,
    onDown: (listener) => tx.onDown?.(listener) ?? never,
    onError(listener) {
      // An error that ends the transport ends the channel too, and is told once.
      const told = new WeakSet<SignalboxError>();
      const once = (error: SignalboxError): unknown =>
        !told.has(error) && told.add(error) && listener(error);
      const removers = [channel.errors.listen(once), tx.onError?.(once)];
      return () => {
        for (const remove of removers) remove?.();
      };
    },
    onClose: channel.closes.add,
  };
}

/** Both sides make the same call. Resolves when each has proved itself to the other. */
export function secure(tx: TxLike, options: SecureOptions): Promise<SecureTx> {
  return quiet(open(tx, options));
}
