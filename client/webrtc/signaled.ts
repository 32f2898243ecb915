/** `rtcInitiator` and `rtcResponder`: one data channel, set up over signaling of your own. */
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { addAndReplay, deadline, deferred, Listeners, quiet } from "../events.ts";
import { DEFAULT_TIMEOUT_MS } from "../service.ts";
import { flush, sendAfterClose, type TxLike } from "../tx.ts";
import { Dialer, noWebRtc, type RtcOptions } from "./dialer.ts";
import type { Signal } from "./negotiation.ts";
import { readChannel, Stream } from "./stream/stream.ts";
import type { RtcTx } from "./types.ts";

/** Any field of `RTCConfiguration`, such as `iceServers`, may stand here directly. */
export interface SignaledOptions extends RtcOptions, RTCConfiguration {
  /** Sends one offer and one answer with all their candidates, for signaling that is slow or manual. */
  nonTrickle?: boolean | undefined;
  /** How long connecting may take, and how long `close` waits to drain. 15 s by default. */
  timeoutMs?: number | undefined;
}

export interface SignaledTx extends RtcTx {
  /** Waits for the peer to have all that was sent, and then closes. */
  close(): Promise<void>;
}

type Signaling = Pick<TxLike, "send" | "onMessage">;

/** How long the peer gets to close first, after our last word. */
const LINGER_MS = 1000;

async function connect(
  leader: boolean,
  signaling: Signaling,
  options: SignaledOptions,
): Promise<SignaledTx> {
  const {
    nonTrickle,
    timeoutMs = DEFAULT_TIMEOUT_MS,
    RTCPeerConnection: Peer = globalThis.RTCPeerConnection,
    rtcConfig,
    ...config
  } = options;
  if (typeof signaling?.send !== "function" || typeof signaling.onMessage !== "function") {
    throw new SignalboxError("bad_request", "The signaling must have send and onMessage");
  }
  if (!Peer) throw noWebRtc();
  const opened = deferred();
  const stream = new Stream();
  const ups = new Listeners(stream.report);
  const downs = new Listeners<[SignalboxError]>(stream.report);
  let state: "connecting" | "up" | "down" = "connecting";
  let draining: Promise<void> | undefined;

  const dialer: Dialer = new Dialer({
    leader,
    trickle: !nonTrickle,
    connectMs: timeoutMs,
    rtcConfig: { ...config, ...rtcConfig },
    RTCPeerConnection: Peer,
    async signal(signal) {
      try {
        await signaling.send(signal);
      } catch (cause) {
        opened.reject(coded(cause, "rtc_failed", "Signaling failed"));
      }
    },
    began: ({ reliable }) =>
      readChannel(reliable, (frame: Parameters<Stream["receive"]>[0]) => {
        stream.receive(frame);
        if (!frame?.bye) return;
        stream.close();
        dialer.close();
      }),
    changed() {
      const { attempt, open, reason } = dialer;
      const before = state;
      stream.use(open ? attempt?.reliable : undefined);
      if (before === "connecting" && !open) return;
      state = open ? "up" : "down";
      opened.resolve();
      if (stream.closed) return;
      const failure = new SignalboxError("rtc_failed", reason);
      if (before === "down" && open) ups.emit();
      if (before === "up" && !open) downs.emit(failure);
      if (!attempt) stream.close(failure);
    },
  });

  const unsubscribe = signaling.onMessage((signal: Signal | null) => {
    // Once it has opened, this is the only connection: nothing starts another.
    const fresh = signal?.type === "hello" || signal?.first;
    if (signal?.type && (state === "connecting" || !fresh)) dialer.receive(signal);
  });
  stream.closes.add((reason) => {
    unsubscribe?.();
    if (reason) dialer.close();
    else setTimeout(() => dialer.close(), LINGER_MS);
  });

  const timer = deadline(timeoutMs, () => {
    opened.reject(
      new SignalboxError("timeout", `No data channel within ${timeoutMs} ms. ${dialer.reason}`),
    );
  });
  dialer.dial();
  try {
    await opened.promise;
  } catch (error) {
    unsubscribe?.();
    dialer.close();
    throw error;
  } finally {
    clearTimeout(timer);
  }

  const tx: SignaledTx = {
    send(data) {
      if (draining) throw sendAfterClose();
      stream.send(data);
    },
    flush: () => stream.flush(),
    close() {
      // What does not drain in time is reported by the stream.
      const end = (): void => stream.close();
      draining ??= flush(tx, { timeout: timeoutMs }).then(end, end);
      return draining;
    },
    get bufferedAmount() {
      return stream.buffered;
    },
    onMessage: stream.incoming.listen,
    // It is up before anyone can listen, so a listener hears of that too.
    onUp: (listener) => addAndReplay<[]>(ups, listener, state === "up" ? [[]] : [], stream.report),
    onDown: downs.add,
    onError: stream.onError,
    onClose: stream.closes.add,
  };
  return tx;
}

/** The side that makes the offer. Resolves when the data channel is open. */
export function rtcInitiator(
  signaling: Signaling,
  options: SignaledOptions = {},
): Promise<SignaledTx> {
  return quiet(connect(true, signaling, options));
}

/** The side that answers. Resolves when the data channel is open. */
export function rtcResponder(
  signaling: Signaling,
  options: SignaledOptions = {},
): Promise<SignaledTx> {
  return quiet(connect(false, signaling, options));
}
