/** Messages of any size between two peers, once and in order, over paths that come and go. */
import { type Bytes, concat, randomId } from "../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { errorChannel, Listeners, type Subscribe } from "../events.ts";
import { Incoming } from "../incoming.ts";
import type { Gap } from "../room/dispatcher.ts";
import { sendAfterClose } from "../tx.ts";
import {
  CHUNK_BYTES,
  CHUNK_CHARGE,
  type Chunk,
  MAX_MESSAGE_BYTES,
  type Notice,
  WINDOW_BYTES,
} from "./chunks.ts";
import { type Paths, Sender } from "./sender.ts";

/** What we know of one run of the peer. */
interface Remote {
  run: string;
  received: number;
  /** The chunks so far of a message that is not yet whole. */
  parts: Bytes[];
  bye?: boolean | undefined;
}

/** By run, the last chunk that a stream had when it closed. */
export type Cursors = Map<string, number>;

/** The way through the room, where there is one. */
export type Fallback = (frame: Chunk | Notice, options?: { live: boolean }) => Promise<void>;

export class Stream {
  closed = false;
  readonly sender: Sender;
  readonly incoming: Incoming;
  readonly gaps: Listeners<[Gap]>;
  readonly closes: Listeners<[SignalboxError?]>;
  readonly onError: Subscribe<[SignalboxError]>;
  readonly report: (error: SignalboxError) => void;
  readonly #run = randomId();
  readonly #paths: Paths;
  readonly #fallback: Fallback | undefined;
  readonly #cursors: Cursors;
  #channel: RTCDataChannel | undefined;
  /** The latest run, and the one before, whose mail may still be coming. */
  #remotes: Remote[] = [];
  #confirming = false;

  constructor(fallback?: Fallback, cursors: Cursors = new Map()) {
    this.#cursors = cursors;
    [this.onError, this.report] = errorChannel();
    this.incoming = new Incoming(this.report);
    this.gaps = new Listeners(this.report);
    this.closes = new Listeners(this.report);
    this.#fallback = fallback;
    const failed = (cause: unknown): void =>
      this.close(coded(cause, "rtc_failed", "Sending failed"));
    this.#paths = { direct: undefined, ...(fallback && { mail: fallback }), failed };
    this.sender = new Sender(this.#run, this.#paths);
  }

  send(data: unknown): void {
    if (this.closed) throw sendAfterClose();
    this.sender.send(data);
  }

  /** Sends on this data channel from now on, or with none, through the room. */
  use(channel: RTCDataChannel | undefined): void {
    if (channel === this.#channel || this.closed) return;
    this.#channel = channel;
    this.#paths.direct = channel && ((chunk) => this.notify(chunk));
    this.confirm();
    this.sender.rewind();
  }

  /** Sends what may be lost: on the data channel, or as a live message. */
  notify(frame: object, live = true): void {
    try {
      if (this.#channel) this.#channel.send(encodeValue(frame));
      else this.#fallback?.(frame as Notice, { live });
    } catch {
      // The path is closing. Its end is about to be reported, and then all goes out again.
    }
  }

  /** Says who we are, and how much has come. It is cumulative, so a lost one costs nothing. */
  confirm(): void {
    if (this.#confirming) return;
    this.#confirming = true;
    queueMicrotask(() => {
      this.#confirming = false;
      if (!this.closed) this.#announce();
    });
  }

  /** Takes a frame from either path. A peer that breaks the rules ends the stream. */
  receive(frame: Chunk & Notice): Promise<unknown> | undefined {
    if (this.closed || typeof frame?.run !== "string") return undefined;
    try {
      const remote = this.#remotes.find(({ run }) => run === frame.run) ?? this.#meet(frame.run);
      remote.bye ||= frame.bye;
      if (frame.acks) this.sender.acknowledge(frame.acks[this.#run] ?? 0);
      return frame.bytes && this.#take(remote, frame);
    } catch (cause) {
      this.close(coded(cause, "bad_frame", "The peer sent a bad frame"));
      return undefined;
    }
  }

  gap(gap: Gap = { reason: "reset" }): void {
    if (this.gaps.size) this.gaps.emit(gap);
    else this.report(new SignalboxError("gap", "Messages with this peer may be lost. See onGap"));
  }

  close(reason?: SignalboxError): void {
    if (this.closed) return;
    this.closed = true;
    if (!reason) this.sender.pump(true);
    const unsent = this.sender.buffered && !(this.#fallback && !reason);
    const error =
      reason ?? new SignalboxError("closed", "It closed before all was sent. Flush first");
    this.sender.end(error);
    if (!unsent && !this.incoming.held) {
      // The data channel is about to go, and may take this with it.
      if (this.#fallback) this.#channel = undefined;
      this.#announce(true);
      for (const { run, received, parts } of this.#remotes) {
        if (received) this.#cursors.set(run, received - parts.length);
      }
    }
    if (reason || unsent) this.report(error);
    this.closes.emit(reason);
  }

  #announce(bye?: boolean): void {
    // An app that is not listening yet makes the peer wait, and not fill our memory.
    const taken = this.incoming.held < WINDOW_BYTES ? this.#remotes : [];
    const acks = Object.fromEntries(taken.map(({ run, received }) => [run, received]));
    const notice = { run: this.#run, acks, bye };
    this.notify(notice);
    // A peer that is away finds the goodbye behind its mail.
    if (bye && this.sender.hasMailOut) this.notify(notice, false);
  }

  #meet(run: string): Remote {
    const [before] = this.#remotes;
    const remote = { run, received: this.#cursors.get(run) ?? 0, parts: [] };
    this.#cursors.delete(run);
    this.#remotes = before ? [remote, before] : [remote];
    this.confirm();
    if (before) {
      // It may have died holding messages for us, or ours for its app.
      if (!before.bye) this.gap();
      this.sender.rewind(true);
    }
    return remote;
  }

  #take(remote: Remote, { n, at, size, bytes }: Chunk): Promise<unknown> | undefined {
    const sound =
      Number.isSafeInteger(n) &&
      bytes instanceof Uint8Array &&
      bytes.length === Math.min(CHUNK_BYTES, size - at);
    if (!sound || size > MAX_MESSAGE_BYTES || this.incoming.held > 2 * MAX_MESSAGE_BYTES) {
      throw new SignalboxError(
        "too_large",
        "The peer sent a malformed chunk, or more than the limits allow",
      );
    }
    this.confirm();
    if (n <= remote.received) return undefined;

    // A first chunk may have any number, since an earlier run of ours may have had those before it.
    const inTurn =
      at === remote.parts.length * CHUNK_BYTES && (!remote.received || n === remote.received + 1);
    if (!inTurn) {
      // The rest of a message whose loss has been reported is dropped without another word.
      if (!at || n !== remote.received + 1 || n === 1) this.gap();
      remote.parts = [];
    }
    remote.received = n;
    if (at && !inTurn) return undefined;
    remote.parts.push(bytes);
    if (at + bytes.length < size) return undefined;

    const handled = this.incoming.deliver(
      size + CHUNK_CHARGE,
      decodeValue(concat(remote.parts.splice(0))),
    );
    handled?.then(() => this.confirm());
    return handled;
  }
}

/** Calls `listener` with each value that comes on the channel. Anything else is dropped. */
export function readChannel(channel: RTCDataChannel, listener: (frame: never) => unknown): void {
  channel.onmessage = ({ data }: MessageEvent<ArrayBuffer>) => {
    let frame: unknown;
    try {
      frame = decodeValue(new Uint8Array(data));
    } catch {
      return;
    }
    listener(frame as never);
  };
}
