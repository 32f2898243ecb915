/** One transport's life, from the hello to its end: packets in and out, paced for the link and the server. */
import type { Bytes } from "../../protocol/bytes.ts";
import { costOfFrames, FrameBudget } from "../../protocol/frame-budget.ts";
import type { ClientFrame, ServerFrame } from "../../protocol/frames.ts";
import { Assembler, Pacer } from "../../protocol/pacer.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { MIN_PART_BYTES } from "../../protocol/window.ts";
import type { Timer } from "../events.ts";
import { now } from "../host.ts";
import type { Ending, TransportKind } from "../network/choice.ts";
import { messageLost, unreachable } from "../service.ts";
import { httpTransport } from "../transports/http.ts";
import { socketTransport } from "../transports/socket.ts";
import type { Transport, TransportPlan } from "../transports/transport.ts";

export interface LinePlan extends Omit<TransportPlan, "heard"> {
  /** With no frame, a sign of life. */
  frame(frame?: ServerFrame): void;
  /** It can take more. */
  ready(): void;
}

export class Line {
  readonly kind: TransportKind;
  readonly #plan: LinePlan;
  readonly #transport: Transport;
  readonly #assembler = new Assembler();
  readonly #pacer: Pacer;
  /** The welcome says what it is. */
  #budget: FrameBudget | undefined;
  #pause: Timer;
  /** Heartbeats may pass where nothing else does, so a timer runs while any frame awaits its answer. */
  #unanswered = 0;
  #overdue: Timer;
  #carriedLarge = false;
  #closed = false;

  constructor(kind: TransportKind, plan: LinePlan) {
    this.kind = kind;
    this.#plan = plan;
    this.#pacer = new Pacer(kind, {
      now,
      write: (packet) => this.#transport.send(packet),
      written: ({ length }) => {
        this.#carriedLarge ||= length > MIN_PART_BYTES;
      },
    });
    this.#transport = (kind === "http" ? httpTransport : socketTransport)({
      ...plan,
      heard: (packet) => this.#hear(packet),
      failed: (error, ending) => this.#closed || plan.failed(error, this.#judge(ending)),
    });
  }

  /** Whether it takes messages now. Until then they are better gathered into larger batches. */
  get takesMessages(): boolean {
    return !this.paused && !this.#pacer.busy;
  }

  /** A large packet is on its way, and another line would have to begin it again. */
  get inTransfer(): boolean {
    return this.#assembler.received > 0 || this.#pacer.busy;
  }

  get paused(): boolean {
    return this.#pause !== undefined;
  }

  /** Messages keep their order. Other frames go ahead of those that are large. */
  send(frames: ClientFrame[]): void {
    const messages = frames.filter((frame) => "batch" in frame);
    const large = messages.reduce((sum, { batch }) => sum + batch.length, 0) > MIN_PART_BYTES;
    if (large && messages.length < frames.length) {
      this.send(frames.filter((frame) => !("batch" in frame)));
      this.send(messages);
      return;
    }
    // The answer to a subscription may wait behind mail, so a probe shows that it has got through.
    const subscribes = frames.some(({ type }) => type === "subscribe") && !this.#pacer.busy;
    this.#unanswered += frames.filter(({ type }) => /^(send|publish|ack|probe)$/.test(type)).length;
    this.#expectAnswer();
    const packet = encodeValue(frames);
    if (messages.length) this.#pacer.send(packet);
    else this.#transport.send(packet);
    if (subscribes) this.send([{ type: "probe", tag: 0 }]);
    this.#pauseFor(this.#budget?.spend(1 + costOfFrames(frames.length), now()));
  }

  doubt(): void {
    this.#transport.doubt();
  }

  /** Resolves, if it gives a promise, when the last packets have reached the room. */
  close(leaving?: boolean): Promise<unknown> | undefined {
    this.#closed = true;
    clearTimeout(this.#pause);
    clearTimeout(this.#overdue);
    if (leaving) this.#pacer.pump(true);
    return this.#transport.close(leaving);
  }

  /** However long it lived, a line that never got one large packet across has not proved itself. */
  #judge(ending: Ending): Ending {
    return this.inTransfer && !this.#carriedLarge ? { ...ending, livedMs: 0 } : ending;
  }

  #hear(packet: Bytes | undefined): void {
    if (this.#closed) return;
    // On a slow link, answers wait behind such packets.
    if (packet && packet.length > MIN_PART_BYTES) this.#waitAfresh();
    try {
      if (!packet) this.#plan.frame();
      else for (const frame of decodeValue(packet, true) as ServerFrame[]) this.#take(frame);
    } catch (cause) {
      // Whatever stands between has spoken in the room's place, or has dropped a message.
      if (!this.#closed) this.#plan.failed(unreachable(cause), { livedMs: 0 });
    }
  }

  #take(frame: ServerFrame): void {
    if (this.#closed) return;
    if (/^(stored|refused|early|(un)?published|acked|echo)$/.test(frame.type)) {
      // Other echoes, and the refusal of a live message, show no more than that the room is at work.
      if (frame.type === "echo" ? frame.tag === 0 : !("n" in frame) || frame.n) this.#unanswered--;
      this.#waitAfresh();
    }
    switch (frame.type) {
      case "part": {
        const packet = this.#assembler.add(frame);
        this.#carriedLarge ||= packet !== undefined;
        if (packet) this.#hear(packet);
        break;
      }
      case "probe":
        this.#transport.send(encodeValue([{ type: "echo", tag: frame.tag }]));
        break;
      case "echo":
        this.#pacer.confirm(frame.tag);
        if (!this.#pacer.busy) this.#plan.ready();
        break;
      case "mark":
        this.send([frame]);
        break;
      case "slow":
        this.#pauseFor(frame.ms);
        break;
      default:
        if (frame.type === "welcome") this.#budget = new FrameBudget(frame.limits.frames, now());
        // The welcome has been lost.
        if (!this.#budget && frame.type !== "error") throw messageLost();
        this.#plan.frame(frame);
    }
  }

  #waitAfresh(): void {
    clearTimeout(this.#overdue);
    this.#overdue = undefined;
    this.#expectAnswer();
  }

  #expectAnswer(): void {
    if (this.#unanswered <= 0 && !this.#pacer.busy) return;
    const overdue = (): void => this.#plan.failed(unreachable(), { livedMs: 0, silent: true });
    this.#overdue ??= setTimeout(overdue, 2.5 * this.#plan.heartbeatMs * this.#plan.patience);
  }

  #pauseFor(ms: number | undefined): void {
    if (!ms) return;
    clearTimeout(this.#pause);
    this.#pause = setTimeout(() => {
      this.#pause = undefined;
      this.#plan.ready();
    }, ms);
  }
}
