/**
 * The sending half of a stream.
 *
 * The invariant: every chunk is kept until the peer's app has had it, and every chunk that the peer
 * lacks is either after `sent`, or on its way. Whenever that is in doubt, `sent` goes back.
 *
 *   mailbox    Chunks go through the room. Without a room they wait.
 *   switching  A data channel is open, and nothing goes until the peer has read its mailbox and said
 *              what it has. So no chunk overtakes another, and none is left behind to come twice.
 *   direct     Chunks go on the channel. If that ends, what is unconfirmed goes by mailbox.
 */
import { BatchWriter, NO_LABEL, tooLarge } from "../../../protocol/batch.ts";
import type { SignalboxError } from "../../../protocol/errors.ts";
import { encodeValue } from "../../../protocol/value.ts";
import { type Deferred, deferred } from "../../events.ts";
import { ChunkLog } from "./chunk-log.ts";
import {
  CHUNK_BYTES,
  type Chunk,
  MAX_MESSAGE_BYTES,
  type Question,
  WINDOW_BYTES,
} from "./frames.ts";

/** How many chunks' worth may be with the room's client and not yet stored, or in a channel's queue. */
const QUEUE_BYTES = 1 << 20;

export interface Paths {
  /** Resolves when the server has stored the chunk. Unset where there is no room. */
  mail: ((chunk: Chunk) => Promise<void>) | undefined;
  /** Whether mail that is on its way can be expected to arrive soon. */
  mailFlows(): boolean;
  /** False if the channel did not take it, which is then about to end. */
  direct(chunk: Chunk): boolean;
  directBuffered(): number;
  ask(question: Question): void;
  failed(error: unknown): void;
}

export class Sender {
  readonly #log: ChunkLog;
  readonly #paths: Paths;
  #route: "mailbox" | "switching" | "direct" = "mailbox";
  /** Version 0.1 takes no batch and answers no question. */
  #peer: "unknown" | "version 0.1" | "current" = "unknown";
  /** This tick's messages, if they go as a batch. */
  #open: BatchWriter | undefined;
  /** A batch is mostly as large as the one before it, and growing a buffer is dear. */
  #capacity = 0;
  /** The last chunk that has gone out, that the peer has, and that its mailbox has been given. */
  #sent = 0;
  #acked = 0;
  #stored = 0;
  /** The size of what is on its way to the mailbox. */
  #mailing = 0;
  #question: Question | "owed" | undefined;
  #questions = 0;
  /** By the last chunk that each waits for, in rising order. */
  readonly #flushes = new Map<number, Deferred>();
  #error: SignalboxError | undefined;

  constructor(run: string, paths: Paths) {
    this.#log = new ChunkLog(run);
    this.#paths = paths;
  }

  /** What neither the peer nor its mailbox has yet. */
  get buffered(): number {
    return this.#log.between(this.#safe(), this.#log.last) + (this.#open?.size ?? 0);
  }

  /** The mailbox has, or is being given, something that the peer has not confirmed. */
  get hasMailOut(): boolean {
    return this.#mailing > 0 || this.#stored > this.#acked;
  }

  /** The room batches its mail itself, and acknowledges it message by message. */
  send(data: unknown): void {
    if (this.#route !== "mailbox" && this.#peer === "current") {
      const writer = this.#open ?? new BatchWriter(this.#capacity);
      const before = writer.size;
      writer.add(data, NO_LABEL, MAX_MESSAGE_BYTES);
      if (!this.#open) queueMicrotask(() => this.#closeBatch());
      this.#open = writer;
      // A unit of several chunks can be lost whole, so smaller messages are kept out of it.
      if (writer.size > CHUNK_BYTES) this.#closeBatch(before);
      else if (writer.size >= CHUNK_BYTES / 2) this.#closeBatch();
      return;
    }
    const unit = encodeValue(data);
    if (unit.length > MAX_MESSAGE_BYTES) throw tooLarge("message", unit.length, MAX_MESSAGE_BYTES);
    this.#closeBatch();
    this.#log.append(unit);
    this.pump();
  }

  flush(): Promise<void> {
    this.#closeBatch();
    const waiter = this.#flushes.get(this.#log.last) ?? deferred();
    this.#flushes.set(this.#log.last, waiter);
    this.#settle();
    return waiter.promise;
  }

  /** A data channel has opened, or has ended and lost whatever it held. */
  useChannel(open: boolean): void {
    if (this.#route === "direct") this.#sent = Math.max(this.#stored, this.#resumePoint());
    this.#route = open ? "switching" : "mailbox";
    this.#question = undefined;
    // The other end may be a new run, which speaks when it is told `behind`. Version 0.1 does
    // not, and may have said its one word before the channel opened here.
    if (open && this.#peer === "current") this.#peer = "unknown";
    if (open) this.verify();
    else this.pump();
  }

  /** The peer's living run has spoken. If it is `fresh`, it has nothing that the one before had. */
  meet(current: boolean, fresh: boolean): void {
    const wasUnknown = this.#peer === "unknown";
    // A peer that has been upgraded can be asked what it has, so the channel begins again.
    if (current && this.#peer === "version 0.1" && this.#route === "direct") this.useChannel(true);
    this.#peer = current ? "current" : "version 0.1";
    if (fresh) this.#acked = this.#log.base;
    if (fresh && !current) this.#sent = this.#acked;
    if (fresh || wasUnknown) this.verify();
  }

  /** Finds out whether the peer has all that it should. */
  verify(): void {
    if (this.#peer === "version 0.1" && this.#route === "switching") this.#goDirect();
    const inDoubt = this.#route === "switching" || (this.#route === "mailbox" && this.#sent > 0);
    if (this.#peer === "current" && inDoubt) this.#question = "owed";
    this.pump();
  }

  answered(tag: number, received: number): void {
    const question = this.#question;
    if (typeof question !== "object" || question.tag !== tag) return;
    this.#question = undefined;
    this.#acked = Math.max(this.#acked, Math.min(received, this.#log.last));
    if (this.#route === "switching") this.#goDirect();
    else if (this.#acked < question.sent) this.#sent = this.#acked;
    this.pump();
  }

  acknowledge(received: number, handed: number): void {
    this.#log.release(handed);
    this.#acked = Math.max(this.#acked, this.#log.base, Math.min(received, this.#log.last));
    this.pump();
  }

  /** Hands everything to the mailbox at once, because this end is closing. */
  handOver(): void {
    this.#closeBatch();
    this.useChannel(false);
    this.pump(Infinity);
  }

  pump(mailWindow = QUEUE_BYTES): void {
    if (this.#error) return;
    this.#sent = Math.max(this.#sent, this.#log.base);
    try {
      if (this.#route === "direct") this.#sendDirect();
      else if (this.#route === "mailbox") this.#sendMail(mailWindow);
      this.#askIfOwed();
    } catch (error) {
      this.#paths.failed(error);
    }
    this.#settle();
  }

  end(error: SignalboxError): void {
    this.#error = error;
    this.#settle();
  }

  /** What lies before `split` becomes a unit of its own. */
  #closeBatch(split = 0): void {
    const writer = this.#open;
    if (!writer) return;
    this.#open = undefined;
    this.#capacity = Math.min(writer.size, CHUNK_BYTES);
    writer.trim();
    const bytes = writer.bytes();
    if (split) this.#log.append(bytes.subarray(0, split), true);
    this.#log.append(bytes.subarray(split), true);
    this.pump();
  }

  #goDirect(): void {
    this.#route = "direct";
    this.#sent = this.#acked;
  }

  #sendDirect(): void {
    const log = this.#log;
    const hasSpace = (): boolean =>
      log.between(this.#acked, this.#sent) < WINDOW_BYTES &&
      this.#paths.directBuffered() < QUEUE_BYTES;
    while (this.#route === "direct" && this.#sent < log.last && hasSpace()) {
      const chunk = log.get(++this.#sent);
      if (!this.#paths.direct({ ...chunk, more: chunk.n < log.last || undefined })) return;
    }
  }

  #sendMail(window: number): void {
    const { mail, failed } = this.#paths;
    while (mail && this.#sent < this.#log.last && this.#mailing < window) {
      const chunk = this.#log.get(++this.#sent);
      const charge = this.#log.between(chunk.n - 1, chunk.n);
      const stored = mail(chunk);
      this.#mailing += charge;
      stored.then(() => {
        this.#mailing -= charge;
        this.#stored = Math.max(this.#stored, chunk.n);
        this.pump();
      }, failed);
    }
  }

  /** The question is about what the mailbox holds, so it waits for what is on its way there. */
  #askIfOwed(): void {
    if (this.#question !== "owed") return;
    const waits = this.#mailing > 0 && this.#paths.mailFlows();
    if (this.#route === "switching" && waits) return;
    const sent = this.#route === "switching" ? this.#sent : Math.min(this.#sent, this.#stored);
    this.#question = { tag: ++this.#questions, sent, base: this.#log.base };
    this.#paths.ask(this.#question);
  }

  /** Whole units that the peer has and its app has not would be lost with it, so they go again too. */
  #resumePoint(): number {
    return this.#log.unitEnd(this.#acked) > this.#log.base ? this.#log.base : this.#acked;
  }

  #safe(): number {
    return Math.max(this.#acked, this.#stored);
  }

  #settle(): void {
    for (const [n, { resolve, reject }] of this.#flushes) {
      if (n <= this.#safe()) resolve();
      else if (this.#error) reject(this.#error);
      else return;
      this.#flushes.delete(n);
    }
  }
}
