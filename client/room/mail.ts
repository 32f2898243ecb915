/** Hands mail to its listeners, once and in order, and acknowledges what they have handled. */
import { SignalboxError } from "../../protocol/errors.ts";
import { MAX_ITEMS, type Range } from "../../protocol/frames.ts";
import { Listeners, type Subscribe, type Unsubscribe } from "../events.ts";
import { lastOf } from "../host.ts";
import { checkNext, type Reader, readBatch } from "../log/reader.ts";
import type { Part } from "./part.ts";
import type { Gap, MessageInfo } from "./types.ts";

const GAP_WAIT_MS = 1000;

type MessageArgs = [data: unknown, info: MessageInfo];
/** `isPlain` says that it is for the room's own listeners too. */
type Message = [...MessageArgs, route: string, isPlain: boolean, life: string | undefined];

export interface Mail extends Part {
  readonly reader: Reader;
  /** Every message up to this number has been handled. */
  deliveredUpTo(): number;
  listen(route: string, listener: (...args: MessageArgs) => unknown): Unsubscribe;
  onGap: Subscribe<[Gap]>;
  /** Offers the mail that has no listener again, at the end of the tick. */
  release(): void;
  /** Mail has found no listener. */
  unclaimed?(route: string, from: string): void;
}

/** Names what a channel listens to. The empty route is the room's own: all mail without a label. */
export const routeOf = (from: string, label: string): string => `${from.length} ${from}${label}`;

/** `schedule` is called when there may be something to acknowledge. */
export function createMail(
  report: (error: SignalboxError) => void,
  schedule: () => void,
  ignoreLabels = false,
): Mail {
  const reader: Reader = { seq: 0 };
  /** Numbers that have arrived and are not yet handled, in rising order. */
  const open = new Set<number>();
  /** The number that is being handed over. Most are handled at once, and so never become open. */
  let inHand: number | undefined;
  /** Handled, and not yet confirmed by the server. The first `acking` are on their way. */
  let done: Range[] = [];
  let acking = 0;
  const routes = new Map<string, Listeners<MessageArgs>>();
  /** Mail with no listener yet. */
  const held: Message[] = [];
  /** A listener has just been added, and older mail must reach it before any newer. */
  let releasing = false;
  const gaps: [Gap, life: string | undefined][] = [];
  const gapListeners = new Listeners<[Gap]>(report);
  /** Version 0.2 does not say which numbers it skips. */
  let serverSkips: boolean | undefined;
  let closed = false;

  /** Numbers from an earlier life of the mailbox mean other messages now, and are let go. */
  function handled(
    life: string | undefined,
    first: number | undefined,
    last = first as number,
  ): void {
    if (!first || life !== reader.life) return;
    open.delete(first);
    const previous = done.length > acking && lastOf(done);
    if (previous && previous[1] === first - 1) previous[1] = last;
    else done.push([first, last]);
    schedule();
  }

  function tellGaps(): void {
    for (const [gap, life] of gaps.splice(0)) {
      if (gapListeners.size) gapListeners.emit(gap);
      else report(new SignalboxError("gap", `Mail was lost (${gap.reason}). See onGap`));
      if (gap.reason === "expired") handled(life, gap.first, gap.last);
    }
  }

  function addGap(gap: Gap): void {
    gaps.push([gap, reader.life]);
    if (gapListeners.size) tellGaps();
    // An app that reads mail but has no `onGap` is told even if no newer message ever comes.
    else setTimeout(() => routes.size && tellGaps(), GAP_WAIT_MS);
  }

  /** Says whether the message has been handled by now. */
  function dispatch(message: Message): boolean {
    const [data, info, route, isPlain, life] = message;
    const [channel, room] = [routes.get(route), isPlain ? routes.get("") : undefined];
    if (closed || releasing || !(channel || room)) {
      if (info.seq || releasing) held.push(message);
      if (info.seq && !releasing) mail.unclaimed?.(route, info.from);
      return false;
    }
    if (gaps.length) tellGaps();
    const [first, second] = [channel?.emit(data, info), room?.emit(data, info)];
    if (first || second) Promise.all([first, second]).then(() => handled(life, info.seq));
    else handled(life, info.seq);
    return !first && !second;
  }

  /** Waits for the end of the tick, in which the app may well add its other listeners. */
  function release(): void {
    if (releasing) return;
    releasing = true;
    queueMicrotask(() => {
      releasing = false;
      if (gapListeners.size) tellGaps();
      held.splice(0).forEach(dispatch);
    });
  }

  const mail: Mail = {
    reader,
    release,

    deliveredUpTo() {
      const [oldest = inHand ?? reader.seq + 1] = open;
      return oldest - 1;
    },

    listen(route, listener) {
      const listeners = routes.get(route) ?? new Listeners<MessageArgs>(report);
      const remove = listeners.add(listener);
      routes.set(route, listeners);
      release();
      return () => {
        remove();
        if (!routes.get(route)?.size) routes.delete(route);
      };
    },

    onGap(listener) {
      release();
      return gapListeners.add(listener);
    },

    receive(frame) {
      if (frame.type === "mail" || frame.type === "live") {
        const { from, user } = frame;
        const unlabelled = routeOf(from, "");
        if (serverSkips && frame.type === "mail") checkNext(reader, frame.seq);
        const deliver = (data: unknown, seq: number | undefined, label: string): void => {
          const info = user ? { from, user, seq } : { from, seq };
          inHand = seq;
          const isHandled = dispatch([
            data,
            info,
            unlabelled + label,
            !label || ignoreLabels,
            reader.life,
          ]);
          if (seq && !isHandled) open.add(seq);
          inHand = undefined;
        };
        readBatch(reader, frame, deliver, (error, seq) => {
          report(error);
          handled(reader.life, seq);
        });
      } else if (frame.type === "gap" || frame.type === "skip") {
        const { first, last } = frame;
        if (serverSkips) checkNext(reader, first);
        reader.seq = last;
        if (frame.type === "skip") return;
        open.add(first);
        addGap({ reason: "expired", first, last });
      } else if (frame.type === "acked") {
        done.splice(0, acking);
        acking = 0;
      } else if (frame.type === "welcome") {
        serverSkips = frame.features?.includes("skip");
        reader.life = frame.life;
        reader.seq = frame.after;
        if (!frame.reset) return;
        open.clear();
        done = [];
        addGap({ reason: "reset" });
      }
    },

    /** One acknowledgement is on its way at a time, so that the next covers all that came meanwhile. */
    *take(all) {
      while (acking < done.length && (all || !acking)) {
        const ranges = done.slice(acking, acking + MAX_ITEMS);
        acking += ranges.length;
        yield { type: "ack", ranges };
      }
    },

    rewind() {
      acking = 0;
    },

    close() {
      if (routes.size) tellGaps();
      closed = true;
    },
  };
  return mail;
}
