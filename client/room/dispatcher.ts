/** Hands mail to its listeners, once and in order, and keeps track of what may be acknowledged. */
import { decodeMessage, KIND_GONE, walkBatch } from "../../protocol/batch.ts";
import { fromUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { type ClientFrame, MAX_ITEMS, type Range, type Welcome } from "../../protocol/frames.ts";
import { Listeners, type Subscribe, type Unsubscribe } from "../events.ts";
import { lastOf } from "../host.ts";

export interface MessageInfo {
  /** The sender's id, as the server knows it. */
  from: string;
  /** The user that the sender joined as, if any. */
  user?: string | undefined;
  /** The message's number in this mailbox. A live message has none. */
  seq?: number | undefined;
}

/** Mail was lost: `first` to `last` expired, or the mailbox was deleted and starts again at 1. */
export type Gap = { reason: "expired"; first: number; last: number } | { reason: "reset" };

const GAP_WAIT_MS = 1000;

type MessageArgs = [data: unknown, info: MessageInfo];

type Sent = Omit<MessageInfo, "seq"> & { batch: Uint8Array };

interface Message {
  route: string;
  data: unknown;
  info: MessageInfo;
  life: string | undefined;
}

/** Names what a channel listens to. The empty route is the room's own: all mail without a label. */
export const routeOf = (from: string, label: string): string => `${from.length} ${from}${label}`;

export class Dispatcher {
  life: string | undefined;
  /** The highest number that has arrived. */
  received = 0;
  /** Numbers that have arrived and are not yet handled, in rising order. */
  readonly #open = new Set<number>();
  /** The number that is being handed over. Most are handled at once, and so never become open. */
  #inHand: number | undefined;
  /** Handled, and not yet confirmed by the server. The first `#acking` are on their way. */
  #done: Range[] = [];
  #acking = 0;
  readonly #routes = new Map<string, Listeners<MessageArgs>>();
  /** Mail with no listener yet, and whether it is the room's own. */
  #held: [Message, plain: boolean][] = [];
  /** A listener has just been added, and older mail must reach it before any newer. */
  #releasing = false;
  readonly #gaps: [Gap, life: string | undefined][] = [];
  /** For parts of the library that recover from a gap. They do not count as the app being told. */
  readonly gapWatchers = new Listeners();
  readonly #unclaimed = new Listeners<[route: string, from: string]>();
  readonly #gapListeners: Listeners<[Gap]>;
  readonly #report: (error: SignalboxError) => void;
  readonly #wake: () => void;
  readonly #ignoreLabels: boolean;
  #closed = false;

  /** `wake` is called when there may be something to acknowledge. */
  constructor(report: (error: SignalboxError) => void, wake: () => void, ignoreLabels = false) {
    this.#ignoreLabels = ignoreLabels;
    this.#report = report;
    this.#wake = wake;
    this.#gapListeners = new Listeners(report);
  }

  /** Every message up to this number has been handled. */
  get deliveredUpTo(): number {
    const [oldest = this.#inHand ?? this.received + 1] = this.#open;
    return oldest - 1;
  }

  listen(route: string, listener: (...args: MessageArgs) => unknown): Unsubscribe {
    const listeners = this.#routes.get(route) ?? new Listeners<MessageArgs>(this.#report);
    this.#routes.set(route, listeners);
    const remove = listeners.add(listener);
    this.#release();
    return () => {
      remove();
      if (!this.#routes.get(route)?.size) this.#routes.delete(route);
    };
  }

  onUnclaimed(label: string, listener: (from: string) => void): Unsubscribe {
    this.#release();
    return this.#unclaimed.add((route, from) => route === routeOf(from, label) && listener(from));
  }

  readonly onGap: Subscribe<[Gap]> = (listener) => {
    this.#release();
    return this.#gapListeners.add(listener);
  };

  welcome({ life, after, reset }: Welcome): void {
    this.#acking = 0;
    if (reset) {
      this.#open.clear();
      this.#done = [];
    }
    this.life = life;
    this.received = after;
    if (reset) this.#addGap({ reason: "reset" });
  }

  gap(first: number, last: number): void {
    this.received = last;
    this.#open.add(first);
    this.#addGap({ reason: "expired", first, last });
  }

  /** A batch of mail whose first number is `first`, or without one, of live messages. */
  batch({ from, user, batch }: Sent, first?: number): void {
    const unlabelled = routeOf(from, "");
    let next = first;
    walkBatch(batch, (kind, label, start, end) => {
      const seq = next && next++;
      if (seq) {
        if (seq <= this.received || this.#closed) return;
        this.received = seq;
        if (kind === KIND_GONE) return;
      }
      this.#inHand = seq;
      let message: Message;
      try {
        const route =
          label < start ? routeOf(from, fromUtf8(batch.subarray(label, start))) : unlabelled;
        const data = decodeMessage(kind, batch.subarray(start, end));
        message = {
          route,
          data,
          info: user ? { from, user, seq } : { from, seq },
          life: this.life,
        };
      } catch (cause) {
        this.#report(
          new SignalboxError("bad_value", `Skipped an unreadable message from ${from}`, cause),
        );
        this.#inHand = undefined;
        return this.#handled(this.life, seq);
      }
      const handled = this.#dispatch(message, label === start || this.#ignoreLabels);
      if (seq && !handled) this.#open.add(seq);
      this.#inHand = undefined;
    });
  }

  /** One acknowledgement is on its way at a time, so that the next covers all that came meanwhile. */
  take(all?: boolean): ClientFrame[] {
    const frames: ClientFrame[] = [];
    while (this.#acking < this.#done.length && (all || !this.#acking)) {
      const ranges = this.#done.slice(this.#acking, this.#acking + MAX_ITEMS);
      this.#acking += ranges.length;
      frames.push({ type: "ack", ranges });
    }
    return frames;
  }

  acked(): void {
    this.#done.splice(0, this.#acking);
    this.#acking = 0;
  }

  close(): void {
    if (this.#routes.size) this.#tellGaps();
    this.#closed = true;
  }

  /** Says whether the message has been handled by now. */
  #dispatch(message: Message, plain: boolean): boolean {
    if (this.#closed) return false;
    const { route, data, info, life } = message;
    const channel = this.#routes.get(route);
    const room = plain ? this.#routes.get("") : undefined;
    if (this.#releasing || !(channel || room)) {
      if (info.seq || this.#releasing) this.#held.push([message, plain]);
      if (info.seq && !this.#releasing) this.#unclaimed.emit(route, info.from);
      return false;
    }
    if (this.#gaps.length) this.#tellGaps();
    const first = channel?.emit(data, info);
    const second = room?.emit(data, info);
    if (first || second) Promise.all([first, second]).then(() => this.#handled(life, info.seq));
    else this.#handled(life, info.seq);
    return !first && !second;
  }

  /** Waits for the end of the tick, in which the app may well add its other listeners. */
  #release(): void {
    if (this.#releasing) return;
    this.#releasing = true;
    queueMicrotask(() => {
      this.#releasing = false;
      if (this.#gapListeners.size) this.#tellGaps();
      for (const held of this.#held.splice(0)) this.#dispatch(...held);
    });
  }

  #addGap(gap: Gap): void {
    this.#gaps.push([gap, this.life]);
    this.gapWatchers.emit();
    if (this.#gapListeners.size) this.#tellGaps();
    // An app that reads mail but has no `onGap` is told even if no newer message ever comes.
    else setTimeout(() => this.#routes.size && this.#tellGaps(), GAP_WAIT_MS);
  }

  #tellGaps(): void {
    for (const [gap, life] of this.#gaps.splice(0)) {
      if (this.#gapListeners.size) this.#gapListeners.emit(gap);
      else this.#report(new SignalboxError("gap", `Mail was lost (${gap.reason}). See onGap`));
      if (gap.reason === "expired") this.#handled(life, gap.first, gap.last);
    }
  }

  /** Numbers from an earlier life of the mailbox mean other messages now, and are let go. */
  #handled(life: string | undefined, first: number | undefined, last = first): void {
    if (!first || !last || life !== this.life) return;
    this.#open.delete(first);
    const previous = this.#done.length > this.#acking && lastOf(this.#done);
    if (previous && previous[1] === first - 1) previous[1] = last;
    else this.#done.push([first, last]);
    this.#wake();
  }
}
