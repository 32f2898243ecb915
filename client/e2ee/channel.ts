/** A secure channel's life on its transport: frames in and out, the app's listeners, and the end. */
import { type Bytes, concat } from "../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { deferred, Listeners, quiet, type Unsubscribe } from "../events.ts";
import { deliverBatch, Incoming } from "../incoming.ts";
import { flush, sendAfterClose, type TxLike } from "../tx.ts";
import { EarlyErrors } from "./early-errors.ts";
import { failure } from "./frames.ts";
import { Handshakes } from "./handshakes.ts";
import type { Mode } from "./modes.ts";
import { MAX_MESSAGE_BYTES, PART_BYTES, Sealer } from "./sealer.ts";

/** How long `close` waits for the transport to take what is left. */
const DRAIN_MS = 5000;
/** Only `onClose` hears of it, since the app may have closed the transport itself. */
const CUT_SHORT = /* @__PURE__ */ new SignalboxError(
  "closed",
  "The transport closed before the peer did, so its last messages may be missing",
);

export class SecureChannel {
  readonly opened = deferred();
  readonly errors = new EarlyErrors();
  readonly incoming = new Incoming(this.errors.report);
  readonly closes = new Listeners<[SignalboxError?]>(this.errors.report);
  readonly sealer: Sealer;
  readonly #tx: TxLike;
  readonly #handshakes: Handshakes;
  readonly #subscriptions: (Unsubscribe | undefined)[];
  /** Opening is asynchronous, so each frame waits for the one before. */
  #reading: Promise<unknown> = Promise.resolve();
  #parts: Bytes[] = [];
  #wasOpen = false;
  #ended = false;
  #closing: Promise<void> | undefined;

  constructor(tx: TxLike, mode: Mode) {
    this.#tx = tx;
    const failed = (cause: unknown): void => this.end(coded(cause, "NC_TX_SEND", "Sending failed"));
    const send = (frame: Bytes): unknown => {
      try {
        const sent = this.#ended ? undefined : (tx.send(frame) as Promise<unknown> | undefined);
        sent?.then?.(undefined, failed);
        return sent;
      } catch (cause) {
        return failed(cause);
      }
    };
    this.#handshakes = new Handshakes(mode, {
      send,
      failed,
      ready: () => this.#ready(),
      unreadable: () => {
        const message = "Mail for an earlier channel cannot be opened. Ask the peer for it again";
        this.errors.report(new SignalboxError("unreadable", message));
      },
    });
    this.sealer = new Sealer({ send, failed, ready: () => this.#handshakes.ready });
    this.#subscriptions = [
      tx.onMessage((data) => this.#receive(data)),
      // What has come already is still opened first.
      tx.onClose?.((reason) => void this.#reading.then(() => this.end(reason ?? CUT_SHORT))),
    ];
    send(this.#handshakes.hello());
  }

  send(data: unknown): Promise<void> {
    if (this.#ended || this.#closing) throw sendAfterClose();
    return this.sealer.send(data);
  }

  async flush(): Promise<void> {
    await this.sealer.flush();
    await (this.#tx.flush ? this.#tx.flush() : flush(this.#tx));
  }

  close(): Promise<void> {
    this.#closing ??= quiet(this.#close());
    return this.#closing;
  }

  /** The transport stays open, so that a new channel can be made on it. */
  end(cause?: SignalboxError): void {
    if (this.#ended) return;
    const reason = this.#handshakes.judge(cause);
    this.#ended = true;
    for (const unsubscribe of this.#subscriptions) unsubscribe?.();
    const abort = this.#handshakes.end(reason);
    if (abort) quiet((async () => this.#tx.send(abort))());

    const unsent = this.sealer.buffered;
    const error = reason ?? new SignalboxError("closed", "It closed before all was sent");
    this.sealer.end(error);
    this.opened.reject(error);
    if (this.#wasOpen && (unsent || (reason && reason !== CUT_SHORT))) this.errors.report(error);
    this.closes.emit(reason);
  }

  async #close(): Promise<void> {
    const farewell = async (): Promise<void> => {
      await this.sealer.flush();
      const bye = await this.#handshakes.ready?.seal("bye");
      if (this.#ended || !bye) return;
      await this.#tx.send(bye);
      await this.flush();
    };
    // What does not get through in time is reported by `end`, or by the transport.
    await flush({ flush: farewell }, { timeout: DRAIN_MS }).catch(() => {});
    this.end();
    await this.#tx.close?.();
  }

  #ready(): void {
    if (this.#wasOpen) {
      const message = "The peer started again, so what it had not read or sent is lost";
      this.errors.report(new SignalboxError("gap", message));
    }
    this.#wasOpen = true;
    this.#parts = [];
    this.opened.resolve();
    this.sealer.pump();
  }

  /** Settles when the frame's messages have been handled, so that a mailbox keeps it until then. */
  #receive(data: unknown): Promise<unknown> {
    const handled: unknown[] = [];
    this.#reading = this.#reading
      .then(() => this.#open(data, handled))
      .catch((cause) => this.end(cause instanceof SignalboxError ? cause : failure("tampered")));
    return this.#reading.then(() => Promise.all(handled));
  }

  async #open(data: unknown, handled: unknown[]): Promise<void> {
    const frame = this.#ended ? undefined : await this.#handshakes.receive(data);
    if (!frame || this.#ended) return;
    if (frame.type === "bye") return this.end();
    const held = this.#parts.push(frame.body) * PART_BYTES + this.incoming.held;
    if (frame.body.length > PART_BYTES || held > 2 * MAX_MESSAGE_BYTES) {
      throw new SignalboxError("too_large", "The peer sent more than a channel holds unread");
    }
    if (frame.type === "part") return;
    const parts = this.#parts.splice(0);
    handled.push(deliverBatch(this.incoming, parts.length > 1 ? concat(parts) : frame.body));
  }
}
