/**
 * The transport of a session over plain HTTP. The Worker holds each long poll, and parks a hibernating
 * socket here for it; the first packets to go out travel on that socket, which is then closed.
 * So a waiting poll keeps nothing awake. Between two polls the session is in memory only.
 */
import { type Bytes, toUtf8 } from "../../protocol/bytes.ts";
import type { HttpAnswer } from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import { bufferedFor, closeQuietly, sendQuietly, type WireData } from "../shared/sockets.ts";
import type { Attachment } from "./attachment.ts";
import type { Transport } from "./transport.ts";

const ANSWER_BYTES = 256 * 1024;
/** What an upload brings back at most. It is kept until the next, in case a proxy asks again. */
const REPLY_BYTES = 2048;

export interface PollState {
  /** The session's secret name. */
  key: string;
  /** The numbers of the last poll and the last upload. They expose a request that was repeated. */
  polls: number;
  uploads: number;
  polledAt: number;
  /** The number of the next answer, if the client takes replies. */
  answers?: number | undefined;
}

export type PollAttachment = Attachment & { poll: PollState };

interface PollEvents {
  /** With no poll for this long, the session is `abandoned`. */
  leaseMs: number;
  abandoned(): void;
  closed(): void;
}

export class PollTransport implements Transport {
  readonly kind = "http";
  readonly state: PollState;
  /** The answer to the last upload. Hibernation forgets it. */
  lastReply: HttpAnswer | undefined;
  readonly #events: PollEvents;
  #queue: Bytes[] = [];
  #queuedBytes = 0;
  #attachment: object | undefined;
  #parked: WebSocket | undefined;
  /** The socket that carried the last answer. */
  #answered: WebSocket | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  #interrupted = false;
  #closed = false;

  constructor(state: PollState, events: PollEvents) {
    this.state = state;
    this.#events = events;
  }

  get parked(): WebSocket | undefined {
    return this.#parked;
  }

  get replies(): boolean {
    return this.state.answers !== undefined;
  }

  /** Holds the socket of a poll: a new one, or one found on waking. */
  park(socket: WebSocket, attachment = this.#attachment): void {
    if (this.#timer) clearTimeout(this.#timer);
    this.#parked = socket;
    if (attachment) this.save(attachment);
    if (this.#queue.length) this.answer();
  }

  /** Ends the waiting poll with whatever is queued, which may be nothing. */
  answer(): void {
    const socket = this.#parked;
    if (!socket) return;
    this.#parked = undefined;
    this.#answered = socket;
    this.#interrupted = false;
    sendQuietly(socket, encodeValue(this.#numbered(this.take())));
    closeQuietly(socket, 1000, "");
  }

  /** What is queued is left to end the poll, even one that is still on its way here. */
  interrupt(): void {
    this.#interrupted = true;
  }

  /** The answer to an upload: what is queued, if that is little. The poll then goes on waiting. */
  reply(): HttpAnswer {
    // The last is the farewell, which no poll was there to carry.
    if (this.#closed) return this.#numbered(this.#queue.splice(0).slice(-1));
    // Without numbers, mail would overtake the answer to a poll that may yet be lost.
    if (!this.replies || this.#interrupted || this.#queuedBytes > REPLY_BYTES) return [];
    this.#queuedBytes = 0;
    return this.#numbered(this.#queue.splice(0));
  }

  /**
   * The next answer: at least one packet if there is any, and few enough that a slow link brings
   * them within the lease. The timer also keeps the session in memory until the next poll.
   */
  take(maxBytes = ANSWER_BYTES): Bytes[] {
    if (this.#closed) return this.#queue.splice(0);
    this.#timer = setTimeout(this.#events.abandoned, this.#events.leaseMs);
    let count = 0;
    let size = 0;
    for (const packet of this.#queue) {
      size += packet.length;
      if (count && size > maxBytes) break;
      count++;
    }
    const packets = this.#queue.splice(0, count);
    for (const { length } of packets) this.#queuedBytes -= length;
    return packets;
  }

  send(data: WireData): void {
    // Waiting for the end of this event lets all that it sends share one answer.
    if (!this.#queue.length) queueMicrotask(() => this.#queue.length && this.answer());
    const packet = typeof data === "string" ? toUtf8(data) : (data as Bytes);
    this.#queue.push(packet);
    this.#queuedBytes += packet.length;
  }

  buffered(): number {
    if (this.#closed) return 0;
    return this.#queuedBytes + (this.#answered ? bufferedFor(this.#answered) : 0);
  }

  save(attachment: object): void {
    this.#attachment = attachment;
    this.#parked?.serializeAttachment({ ...attachment, poll: this.state });
  }

  close(): void {
    this.#closed = true;
    if (this.#timer) clearTimeout(this.#timer);
    this.answer();
    this.#events.closed();
  }

  heardAt(): number {
    return this.state.polledAt;
  }

  #numbered(packets: Bytes[]): HttpAnswer {
    const { state } = this;
    return packets.length && state.answers !== undefined
      ? { n: state.answers++, packets }
      : packets;
  }
}
