/** Gathers what is sent into batches, and keeps each until the server has stored it. */
import { BatchWriter, NO_LABEL } from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import { type ErrorBody, SignalboxError } from "../../protocol/errors.ts";
import type { FeedName } from "../../protocol/feeds.ts";
import {
  type ClientFrame,
  MESSAGE_CHARGE,
  type Numbered,
  type ServerFrame,
  type Stored,
} from "../../protocol/frames.ts";
import { FIRST_BATCH_BYTES } from "../../protocol/window.ts";
import { type Deferred, deferred, type Timer } from "../events.ts";
import { lastOf, now } from "../host.ts";
import { fromBody } from "../service.ts";

/** Batches to one log that may be on their way at once. A feed knows the numbers of this many repeats. */
const MAX_IN_FLIGHT = 32;
/** Messages that come at a rate of more than two in this time are a burst, and share batches. */
const BURST_MS = 12;
/** What a batch takes in memory beyond its bytes. */
const BATCH_OVERHEAD = 300;

/** A member's id, or a feed. */
export type Recipient = string | FeedName;

/** A channel's label, as text and as it travels. */
export interface Label {
  text: string;
  bytes: Bytes;
}

export const PLAIN: Label = { text: "", bytes: NO_LABEL };

/** Of the messages with one label in one batch. The answer is given only if it says more than "stored". */
export interface Outcome extends Deferred<Stored | undefined> {
  size: number;
}

export interface Batch {
  writer: BatchWriter;
  /** By label, since labels may come to be stored apart. */
  outcomes: Map<string, Outcome>;
  /** Each of its messages has a promise of its own, so the server may refuse one alone. */
  apart?: boolean | undefined;
  /** Given when it goes out. From then on it does not change, so that a repeat is exact. */
  n?: number | undefined;
  /** When that was, by the monotonic clock. */
  sentAt?: number | undefined;
}

/** What is sent to one log. Each has its own, so a full mailbox holds up no other. */
export interface Producer {
  readonly to: Recipient;
  /** What may go out, in order. */
  queue: Batch[];
  /** How many of those have gone out on this connection. */
  sent: number;
  /** How many answers are to come. After a refusal it is more than `sent`, and nothing goes out until it is not. */
  unanswered: number;
  /** By label, what waits for space in the mailbox. It is set once that has been full, until all is stored. */
  held?: Map<string, Batch[]>;
}

export interface OutboxHost {
  maxBytes: number;
  report(error: SignalboxError): void;
  /** There is something to send. */
  schedule(): void;
  /** The server's time at this time of the monotonic clock, or a little earlier. */
  timeAt(local: number): number;
}

export interface Outbox {
  /** Until a welcome gives the server's, these are what any server takes. */
  limits: { message: number; batch: number; apart?: boolean | undefined };
  readonly producers: Map<string, Producer>;
  /** What all take in memory. */
  bytes: number;
  lastNumber: number;
  /** Copies a message into a batch, of this outbox or not, or throws. */
  write(writer: BatchWriter, data: unknown, label: Label): void;
  isFull(writer: BatchWriter): boolean;
  /** Gives the batch that the message has joined, as its last. */
  add(to: Recipient, data: unknown, label: Label): Batch;
  /** The frames that may go out, for as long as they are asked for. With `all`, none waits its turn. */
  take(all?: boolean): Iterable<ClientFrame>;
  /** Numbers a batch. Undefined if it may not go out yet. */
  frameOf(producer: Producer, index: number): (ClientFrame & Numbered) | undefined;
  receive(frame: ServerFrame): void;
  /** Has all that is not stored go out again, on a new connection. */
  rewind(): void;
  /** What is not yet stored: for one recipient, or for all. */
  pending(to?: Recipient): Batch[];
  /** The first batch was refused for lack of space, and the server has ignored those behind it. */
  holdBack(producer: Required<Producer>): void;
  mayGo?(batch: Batch, producer: Producer): boolean;
}

/** No name has half of a surrogate pair, so a feed is never taken for a member. */
export const keyOf = (to: Recipient): string =>
  typeof to === "string" ? to : [to.label, to.user].join("\ud800");

export const weightOf = ({ size }: BatchWriter): number => size + BATCH_OVERHEAD;

export const batchesOf = ({ queue, held }: Producer): Batch[] =>
  queue.concat(...(held?.values() ?? []));

export const newOutcome = (): Outcome => ({ ...deferred<Stored | undefined>(), size: 0 });

/** Throws if the server has refused this message of a batch, or without an `index`, any. */
export function checkStored(stored: Stored | undefined, index?: number): void {
  const refusal = stored?.rejected?.find((each) => each.index === (index ?? each.index));
  if (refusal) throw fromBody(refusal);
}

export function createOutbox({ maxBytes, report, schedule, timeAt }: OutboxHost): Outbox {
  const producers = new Map<string, Producer>();
  let gathering: Timer;
  /** The bytes of messages since the connection began. */
  let added = 0;

  function release(producer: Producer): void {
    producer.queue = batchesOf(producer);
    producer.held?.clear();
  }

  function settle(producer: Producer, answer: Extract<ServerFrame, { n: number }>): void {
    const error = "code" in answer && fromBody(answer);
    const isMail = typeof producer.to === "string";
    // The server has ignored the batches behind one that it did not store, so those go out again.
    producer.sent = error || answer.type === "early" ? 0 : Math.max(0, producer.sent - 1);
    if (answer.type === "early") return;
    if (error && error.code === "mailbox_full") {
      if (!producer.held) report(error);
      producer.held ??= new Map();
      outbox.holdBack(producer as Required<Producer>);
      return;
    }
    const { writer, outcomes } = producer.queue.shift() as Batch;
    const { rejected = [] } = answer as Stored;
    outbox.bytes -= weightOf(writer);
    if (!producer.queue[0] && !producer.held?.size) producers.delete(keyOf(producer.to));
    for (const { resolve, reject } of outcomes.values()) {
      if (error) reject(error);
      else resolve(isMail && !rejected[0] ? undefined : (answer as Stored));
    }
    // A feed reports to its own listeners.
    if (isMail) for (const each of error ? [error] : rejected.map(fromBody)) report(each);
  }

  const outbox: Outbox = {
    limits: { message: 1.5 * 2 ** 20, batch: 4096, apart: true },
    producers,
    bytes: 0,
    lastNumber: 0,

    write(writer, data, label) {
      if (outbox.bytes >= maxBytes) {
        const message = `${maxBytes} bytes are waiting to be sent (maxBufferedBytes). Await flush() first`;
        throw new SignalboxError("buffer_full", message);
      }
      const before = writer.size && weightOf(writer);
      writer.add(data, label.bytes, outbox.limits.message);
      const more = weightOf(writer) - before;
      outbox.bytes += more;
      added += more;
      schedule();
    },

    isFull: ({ size, count }) =>
      size + count * MESSAGE_CHARGE >= outbox.limits.batch || size > FIRST_BATCH_BYTES + added / 4,

    add(to, data, label) {
      const key = keyOf(to);
      const producer = producers.get(key) ?? { to, queue: [], sent: 0, unanswered: 0 };
      const list = producer.held?.get(label.text) ?? producer.queue;
      const last = lastOf(list);
      const open = last?.n ? undefined : last;
      const fits =
        open && !outbox.isFull(open.writer) && (!open.apart || open.outcomes.has(label.text));
      // In a burst each batch is about as large as the one before, and is spared growing to that size.
      const batch: Batch = fits
        ? open
        : {
            writer: new BatchWriter(open && open.writer.size * 1.2),
            outcomes: new Map(),
            apart: outbox.limits.apart,
          };
      const { writer, outcomes } = batch;
      const before = writer.size;
      outbox.write(writer, data, label);
      if (!fits) {
        open?.writer.trim();
        list.push(batch);
        producers.set(key, producer);
      }
      if (!outcomes.has(label.text)) outcomes.set(label.text, newOutcome());
      (outcomes.get(label.text) as Outcome).size += writer.size - before;
      return batch;
    },

    *take(all) {
      for (const producer of producers.values()) {
        // A copy of a batch that is still on its way might be stored after the batch has been numbered anew.
        for (let { queue, sent } = producer; queue[sent] && sent === producer.unanswered; sent++) {
          const isGathering =
            !queue[sent + 1] &&
            !queue[sent]?.n &&
            now() - (queue[sent - 2]?.sentAt ?? -Infinity) < BURST_MS;
          if (isGathering) {
            clearTimeout(gathering);
            gathering = setTimeout(schedule, BURST_MS);
          }
          const frame =
            (all || (!isGathering && sent < MAX_IN_FLIGHT)) && outbox.frameOf(producer, sent);
          if (!frame) break;
          producer.unanswered = ++producer.sent;
          yield frame;
        }
      }
    },

    frameOf(producer, index) {
      const { to, queue } = producer;
      const batch = queue[index] as Batch;
      if (outbox.mayGo?.(batch, producer) === false) return undefined;
      batch.n ??= ++outbox.lastNumber;
      const { n, sentAt, writer, apart } = batch;
      batch.sentAt ??= now();
      const numbered = {
        n,
        prev: queue[index - 1]?.n,
        sentAt: sentAt === undefined ? sentAt : timeAt(sentAt),
        apart,
        batch: writer.bytes(),
      };
      return typeof to === "string"
        ? { type: "send", to, ...numbered }
        : { type: "publish", feed: to, ...numbered };
    },

    receive(frame) {
      if (frame.type === "space") {
        for (const producer of producers.values())
          if ((frame.to ?? producer.to) === producer.to) release(producer);
      } else if ("n" in frame) {
        // A live message has no promise to reject.
        if (!frame.n) report(fromBody(frame as ErrorBody));
        const { to, feed } = frame as { to: string; feed?: FeedName };
        const producer = producers.get(keyOf(feed ?? to));
        if (producer && frame.n) producer.unanswered--;
        if (producer?.queue[0]?.n === frame.n) settle(producer, frame);
      }
    },

    rewind() {
      added = 0;
      for (const producer of producers.values()) {
        release(producer);
        producer.sent = producer.unanswered = 0;
      }
    },

    pending: (to) =>
      (to ? [producers.get(keyOf(to))] : [...producers.values()]).flatMap((each) =>
        each ? batchesOf(each) : [],
      ),

    holdBack: (producer) => void producer.held.set("", producer.queue.splice(0)),
  };
  return outbox;
}
