/** What is on its way out to one connection. It goes as fast as the window and the runtime's memory allow. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Window } from "../../protocol/window.ts";
import type { Meter } from "../log/meter.ts";
import type { Sized } from "../room/participant.ts";
import type { WireData } from "../shared/sockets.ts";
import { type Holder, MAX_HELD_BYTES, type Memory } from "./memory.ts";
import type { Transport } from "./transport.ts";

/** How a dialect asks its client how far it has read. */
export interface Flow {
  readonly window: Window;
  /** Unset if the client confirms by itself. The dialect then does the window's counting. */
  probe?(tag: number): WireData;
  /**
   * A part of a packet, with a probe if it has a `tag`. For a client that takes parts, all that is in order waits for the
   * window. For another, only what is read from a log does.
   */
  part?(size: number, at: number, bytes: Bytes, tag?: number): Bytes;
}

type Marked = Required<Omit<Flow, "part">> & { part: undefined };

/** A packet of what a log holds. It takes no memory while it waits, since it is read as it goes out. */
export interface StoredPacket {
  readonly length: number;
  /** All of it, if that has just been read for another connection. */
  readonly whole: Bytes | undefined;
  /** Undefined if the log has let go of it. */
  read(start: number, end: number): Bytes | undefined;
}

export interface Outgoing<Label = unknown> {
  data: WireData | StoredPacket;
  /** "urgent" overtakes what waits for the window. Only one that is "stored" waits at a time. */
  kind?: "urgent" | "stored" | undefined;
  /** For the dialect to know it by, while it waits. */
  label?: Label | undefined;
}

export interface QueueEvents extends Omit<Holder, "retry"> {
  /** It takes more from logs. */
  onSpace(): void;
}

const isStored = (data: Outgoing["data"]): data is StoredPacket =>
  typeof data !== "string" && "read" in data;

function sliceOf(data: Outgoing["data"], start: number, end: number): WireData | undefined {
  const isAll = end - start === data.length;
  if (isStored(data)) return (isAll && data.whole) || data.read(start, end);
  return isAll ? data : (data as Bytes).subarray(start, end);
}

const NO_FLOW = { window: undefined, probe: undefined, part: undefined };

/** One read of a log gives no more than this. If little can go out, it gives no less than that. */
const MOST_READ_BYTES = 256 * 1024;
const LEAST_READ_BYTES = 6 * 1024;
/** What stands for a stored packet in the count of memory. */
const heldFor = (item: Outgoing): Sized => (isStored(item.data) ? STORED : item.data);
const STORED = { length: 1 };

export class SendQueue implements Holder {
  readonly flow: Flow | undefined;
  /** Bytes that have gone either way, less those that have paid for probes and echoes. */
  carried = 0;
  /** In order. Sets, since the first is taken from very many. */
  readonly waiting = new Set<Outgoing>();
  readonly #urgent = new Set<Outgoing>();
  readonly #transport: Transport;
  readonly #memory: Memory;
  readonly #meter: Meter;
  readonly #events: QueueEvents;
  /** How much of the first that waits has gone. */
  #offset = 0;
  #storedWaiting = 0;
  #closed = false;

  constructor(
    transport: Transport,
    memory: Memory,
    meter: Meter,
    events: QueueEvents,
    flow?: Flow,
  ) {
    this.flow = flow;
    this.#transport = transport;
    this.#memory = memory;
    this.#meter = meter;
    this.#events = events;
  }

  /** Whether anything may be read from a log for it. */
  get hasSpace(): boolean {
    const { flow } = this;
    return !this.#storedWaiting && (!flow || !!flow.part || flow.window.space > 0);
  }

  /** About how much should be. */
  get readSize(): number {
    const wanted = this.waiting.size
      ? 0
      : Math.min(MOST_READ_BYTES, this.flow?.window.space ?? Infinity);
    if (wanted <= LEAST_READ_BYTES) return LEAST_READ_BYTES;
    return Math.max(LEAST_READ_BYTES, this.#memory.allowance(this.#transport, wanted, true));
  }

  write(item: Outgoing): void {
    const list = item.kind === "urgent" && this.flow?.part ? this.#urgent : this.waiting;
    const isNext = !list.size && !this.#urgent.size;
    if ((isNext && this.#advance(item, list)) || this.#closed) return;
    const { data } = item;
    if (isStored(data) && this.#memory.canSpare(data.whole, data.length)) {
      item.data = data.whole ?? data.read(0, data.length) ?? data;
    }
    if (item.kind === "stored") this.#storedWaiting++;
    list.add(item);
    this.#meter.message(0);
    this.#memory.hold(this, heldFor(item));
  }

  /** The client has echoed a probe. */
  confirm(tag: number): void {
    this.flow?.window.confirm(tag);
    this.#memory.moved(this);
    if (!this.retry()) this.#events.onSpace();
  }

  retry(): boolean {
    const before = this.#meter.total;
    for (const list of [this.#urgent, this.waiting]) {
      for (const item of list) {
        if (!this.#advance(item, list)) break;
        if (list.delete(item) && item.kind === "stored") this.#storedWaiting--;
        this.#memory.release(this, heldFor(item));
      }
      if (list.size) break;
    }
    if (this.#meter.total === before) return false;
    this.#memory.moved(this);
    if (this.hasSpace) this.#events.onSpace();
    return true;
  }

  onBusy(busy: boolean): void {
    this.#events.onBusy(busy);
  }

  onOverrun(): void {
    this.#events.onOverrun();
  }

  close(): void {
    this.#closed = true;
    this.waiting.clear();
    this.#urgent.clear();
    this.#memory.forget(this);
  }

  /** Sends as much of it as may go now, and says whether that was all. */
  #advance({ data }: Outgoing, list: Set<Outgoing>): boolean {
    const { window, probe, part } =
      list === this.waiting && this.flow?.probe ? (this.flow as Required<Flow> | Marked) : NO_FLOW;
    for (let at = part ? this.#offset : 0; ; at = this.#offset) {
      if (part && window.space <= 0) {
        if (!window.probes.length) this.#send(probe(window.probe()));
        return false;
      }
      const wanted = Math.min(data.length - at, part ? window.partSize : Infinity);
      const size = this.#memory.allowance(this.#transport, wanted, !!part);
      if (size < Math.min(wanted, 1)) return false;
      const bytes = sliceOf(data, at, at + size);
      if (bytes === undefined || (window?.unconfirmed ?? 0) > MAX_HELD_BYTES) {
        this.#events.onOverrun();
        return false;
      }
      const isLast = at + size === data.length;
      const probeIsDue = window?.sent(size);
      if (part && size < data.length) {
        this.#send(part(data.length, at, bytes as Bytes, probeIsDue ? window.probe() : undefined));
      } else {
        this.#send(bytes);
        if (probe && probeIsDue) this.#send(probe(window.probe()));
      }
      if (part) this.#offset = isLast ? 0 : at + size;
      if (isLast) return true;
    }
  }

  #send(data: WireData): void {
    this.#meter.message(data.length);
    this.carried += data.length;
    this.#memory.send(this.#transport, data);
  }
}
