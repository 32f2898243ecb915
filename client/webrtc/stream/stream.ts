/**
 * Messages of any size between two peers, once and in order, over paths that come and go. This joins
 * one sender and a reader for each run of the peer, and keeps the peer told of both.
 */
import { randomId } from "../../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../../protocol/errors.ts";
import { decodeValue, encodeValue } from "../../../protocol/value.ts";
import { errorChannel, Listeners, type Subscribe } from "../../events.ts";
import { Incoming } from "../../incoming.ts";
import type { Gap } from "../../room/types.ts";
import { sendAfterClose } from "../../tx.ts";
import { type Chunk, type Notice, type Question, WINDOW_BYTES } from "./frames.ts";
import { type Mailbox, PeerRuns } from "./peer-runs.ts";
import type { Reader } from "./reader.ts";
import { Sender } from "./sender.ts";

/** While chunks keep coming on a channel, they are confirmed once for this many bytes. */
const CONFIRM_BYTES = 512 * 1024;
/** A channel asks for more when its queue has fallen to this. */
const LOW_WATER_BYTES = 512 * 1024;

export class Stream {
  closed = false;
  readonly incoming: Incoming;
  readonly gaps: Listeners<[Gap]>;
  readonly closes: Listeners<[SignalboxError?]>;
  readonly onError: Subscribe<[SignalboxError]>;
  readonly report: (error: SignalboxError) => void;
  readonly #run = randomId();
  readonly #sender: Sender;
  readonly #runs: PeerRuns;
  readonly #mailbox: Mailbox | undefined;
  #channel: RTCDataChannel | undefined;
  /** What the next notice has to say beyond the usual. Unset while none is due. */
  #due: Partial<Notice> | undefined;
  #unconfirmedBytes = 0;

  readonly #refuse = (cause: unknown): void =>
    this.close(coded(cause, "bad_frame", "The peer sent a bad frame"));

  constructor(mailbox?: Mailbox) {
    [this.onError, this.report] = errorChannel();
    this.incoming = new Incoming(this.report);
    this.gaps = new Listeners(this.report);
    this.closes = new Listeners(this.report);
    this.#mailbox = mailbox;
    this.#runs = new PeerRuns(this.incoming, mailbox, {
      gap: () => this.gap(),
      failed: this.#refuse,
    });
    this.#sender = new Sender(this.#run, {
      mail: mailbox && ((chunk) => mailbox.send(chunk)),
      mailFlows: () => mailbox?.isUp() ?? false,
      // Only a peer that takes batches takes a notice on a chunk.
      direct: (chunk) => this.#sendDirect(chunk.batch ? { ...this.#takeDue(), ...chunk } : chunk),
      directBuffered: () => this.#channel?.bufferedAmount ?? 0,
      ask: (question) => this.#announce({ question }),
      failed: (cause) => this.close(coded(cause, "rtc_failed", "Sending failed")),
    });
  }

  get buffered(): number {
    return this.#sender.buffered;
  }

  send(data: unknown): void {
    if (this.closed) throw sendAfterClose();
    this.#sender.send(data);
  }

  flush(): Promise<void> {
    return this.#sender.flush();
  }

  /** Sends on this data channel from now on, or with none, through the room. */
  use(channel: RTCDataChannel | undefined): void {
    if (channel === this.#channel || this.closed) return;
    this.#channel = channel;
    if (channel) {
      channel.bufferedAmountLowThreshold = LOW_WATER_BYTES;
      channel.onbufferedamountlow = () => this.#sender.pump();
    }
    this.#sender.useChannel(channel !== undefined);
    this.#announce({ behind: true });
  }

  /** The room or the peer has come or gone, and live frames may have been lost. */
  reconsider(): void {
    this.#runs.reconsider();
    this.#announce({ behind: true });
    this.#sender.verify();
  }

  /** Sends what may be lost: on the data channel, or as a live message. */
  notify(frame: object): void {
    if (!this.#channel || !this.#sendDirect(frame)) this.#sendLive(frame);
  }

  /** Takes a frame from any path. A peer that breaks the rules ends the stream. */
  receive(frame: Chunk & Notice, mailed = false): Promise<unknown> | undefined {
    if (typeof frame?.run !== "string") return undefined;
    // It is for the next stream, so it must not count as handled.
    if (this.closed) return new Promise(() => {});
    try {
      const { reader, standing } = this.#runs.hear(frame.run, mailed);
      if (standing === "new") this.#announce({ behind: true });
      if (frame.acks) this.#heed(frame, reader, standing);
      return frame.bytes && this.#take(frame, reader);
    } catch (cause) {
      this.#refuse(cause);
      return undefined;
    }
  }

  gap(gap: Gap = { reason: "reset" }): void {
    if (this.gaps.size) this.gaps.emit(gap);
    else this.report(new SignalboxError("gap", "Messages with this peer may be lost. See onGap"));
  }

  /** The peer has gone, and all that it sent has come. What has a hole in it will stay so. */
  conclude(): void {
    this.#runs.skipAllHoles();
    this.close();
  }

  /** Without a reason, what is unconfirmed goes to the peer's mailbox, if there is one. */
  close(reason?: SignalboxError): void {
    if (this.closed) return;
    const handsOver = this.#mailbox !== undefined && !reason;
    if (handsOver) this.#sender.handOver();
    // Handing over may have failed, and closed it with that reason.
    if (this.closed) return;
    this.closed = true;
    const unsent = !handsOver && this.#sender.buffered > 0;
    const error =
      reason ?? new SignalboxError("closed", "It closed before all was sent. Flush first");
    this.#sender.end(error);
    // What the app has not had stays with the peer or the mailbox, for the next connection.
    if (this.#mailbox) this.incoming.stop();
    this.#sayGoodbye(!unsent && (this.#mailbox !== undefined || !this.incoming.held));
    this.#runs.close();
    if (reason || unsent) this.report(error);
    this.closes.emit(reason);
  }

  #heed(notice: Notice, reader: Reader, standing: "new" | "living" | "past"): void {
    const { acks, handed = acks, question, answer } = notice;
    const living = standing !== "past";
    if (living) this.#sender.meet(notice.v === 2, standing === "new" && this.#runs.hadEarlier);
    this.#sender.acknowledge((living && acks?.[this.#run]) || 0, handed?.[this.#run] ?? 0);
    if (notice.bye) this.#runs.heardBye(reader);
    if (!living) return;
    if (answer?.run === this.#run) this.#sender.answered(answer.tag, answer.received);
    if (notice.behind) {
      this.#sender.verify();
      // The peer may be waiting to hear from this run.
      this.#announce();
    }
    if (question) this.#answer(notice.run, reader, question);
  }

  async #answer(run: string, reader: Reader, { tag, sent, base }: Question): Promise<void> {
    // Questions come by two paths, and only the answer to the latest is of any use.
    if (tag < reader.lastQuestion) return;
    reader.lastQuestion = tag;
    await this.#runs.settle(reader, sent);
    if (this.closed || tag !== reader.lastQuestion) return;
    try {
      reader.skipTo(base);
    } catch (cause) {
      this.#refuse(cause);
    }
    this.#announce({ answer: { run, tag, received: reader.received } });
  }

  #take(chunk: Chunk, reader: Reader): Promise<unknown> | undefined {
    const hadHole = reader.hasHole;
    const handled = reader.take(chunk);
    this.#unconfirmedBytes += chunk.bytes.length;
    if (reader.hasHole && !hadHole) this.#announce({ behind: true });
    if (reader.hasHole) this.#runs.awaitRepair(reader);
    if (!chunk.more || this.#unconfirmedBytes >= CONFIRM_BYTES) this.#announce();
    handled?.then(() => this.#announce());
    return handled;
  }

  /** One notice for each tick, which rides on a chunk if one goes first. */
  #announce(extra?: Partial<Notice>): void {
    if (!this.#due) {
      queueMicrotask(() => {
        const notice = this.#takeDue();
        if (notice && !this.closed) this.notify(notice);
      });
    }
    this.#due = { ...this.#due, ...extra };
  }

  #takeDue(): Notice | undefined {
    if (!this.#due) return undefined;
    const notice = { ...this.#notice(), ...this.#due };
    this.#due = undefined;
    this.#unconfirmedBytes = 0;
    return notice;
  }

  #notice(): Notice {
    // An app that is not listening yet makes the peer wait, and not fill our memory.
    const confirms = !this.closed && this.incoming.held < WINDOW_BYTES;
    const [acks, handed]: [Record<string, number>, Record<string, number>] = [{}, {}];
    for (const [run, reader] of this.#runs.latest()) {
      handed[run] = reader.position.n;
      acks[run] = confirms ? reader.received : handed[run];
    }
    return { run: this.#run, v: 2, acks, handed };
  }

  /** On both paths, since the channel is about to go and may take it along. */
  #sayGoodbye(bye: boolean): void {
    const notice = { ...this.#notice(), bye: bye || undefined };
    if (this.#channel?.readyState === "open") this.#sendDirect(notice);
    this.#sendLive(notice);
    // A peer that is away finds the goodbye behind its mail, and learns from it what not to send again.
    const hasNews =
      !this.#channel &&
      [...this.#runs.latest()].some(([, { received, saidBye }]) => received && !saidBye);
    if (bye && (this.#sender.hasMailOut || hasNews)) this.#sendLive(notice, false);
  }

  #sendLive(frame: object, live = true): void {
    try {
      this.#mailbox?.send(frame, { live });
    } catch {
      // The room is closed or its buffer full, which the app hears of from the room.
    }
  }

  /** A channel that refuses a frame has a hole in it, so it is ended, and its owner makes another. */
  #sendDirect(frame: object): boolean {
    const channel = this.#channel as RTCDataChannel;
    try {
      channel.send(encodeValue(frame));
      return true;
    } catch (cause) {
      if (channel.readyState === "open")
        this.report(coded(cause, "rtc_failed", "The data channel refused a message"));
      channel.close();
      this.use(undefined);
      return false;
    }
  }
}

/** Calls `listener` with each value that comes on the channel. Anything else is dropped. */
export function readChannel(
  channel: RTCDataChannel,
  listener: (frame: never) => unknown,
  share?: boolean,
): void {
  channel.onmessage = ({ data }: MessageEvent<ArrayBuffer>) => {
    let frame: unknown;
    try {
      frame = decodeValue(new Uint8Array(data), share);
    } catch {
      return;
    }
    listener(frame as never);
  };
}
