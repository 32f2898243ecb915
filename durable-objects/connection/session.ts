/** One client's session in a room. Its frames come in through `receive`, and are handled in its turn. */
import { tooLarge } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { BURST_MS, spendFrames } from "../../protocol/frame-budget.ts";
import { CLOSE_BROKEN, LEASE_MS, type RoomEvent } from "../../protocol/frames.ts";
import type { Job } from "../log/meter.ts";
import { advance, type Reader } from "../log/readers.ts";
import type { Step } from "../log/reading.ts";
import type { Member, Membership, Sized } from "../room/participant.ts";
import type { RoomParts } from "../room/room.ts";
import {
  type Forward,
  type Receipt,
  type Submission,
  submit,
  submitFrame,
} from "../room/submit.ts";
import { report, tokenExpired, tooSlow } from "../shared/faults.ts";
import { type Rights, rightsOf } from "../shared/rights.ts";
import { maxFrameBytes } from "../shared/sizes.ts";
import type { WireData } from "../shared/sockets.ts";
import type { Attachment } from "./attachment.ts";
import { Budget } from "./budget.ts";
import { type AnyTicket, type Dialect, jobOf, type SessionOf } from "./dialect.ts";
import type { Memory } from "./memory.ts";
import { type Outgoing, SendQueue } from "./send-queue.ts";
import type { Transport } from "./transport.ts";
import type { Uploads } from "./uploads.ts";

/** What the sessions of one room share. */
export interface Surroundings {
  room: RoomParts;
  memory: Memory;
  uploads: Uploads;
  dialectNamed(name: string): Dialect;
}

/** Hibernation forgets when a frame last came by no more than this. */
const SEEN_SLACK_MS = 2000;
const REASSURE_MS = 5000;
/** A shorter wait is not worth asking the client to pause for. */
const SHORTEST_PAUSE_MS = 20;
/** As many bytes of a client's frames may wait for its turn, each counted with what its job takes. */
const MAX_BACKLOG_BYTES = 6 << 20;
const JOB_BYTES = 1000;

export class Session implements SessionOf<unknown> {
  readonly room: RoomParts;
  readonly uploads: Uploads;
  readonly rights: Rights;
  readonly state: unknown;
  readonly queue: SendQueue;
  readonly readers = new Set<Reader>();
  member: Membership | undefined;
  groups: string[] | undefined;
  readonly #transport: Transport;
  readonly #memory: Memory;
  readonly #name: string;
  readonly #dialect: Dialect;
  readonly #budget: Budget;
  #seen: number;
  /** From when its rate lets it send more frames. */
  #freeAt = -Infinity;
  #reassuredAt = 0;
  /** "busy" is while something waits in memory for it. */
  #phase: "open" | "busy" | "closed" = "open";
  /** What its attachment says, or with "due", that it is about to be saved. */
  #saved: Pick<Attachment, "seen" | "busy" | "awaits" | "window"> | "due";
  #catchingUp = false;
  #backlog = 0;

  /** Makes a session, which its dialect may refuse: it is then closed with the reason. */
  static open(around: Surroundings, transport: Transport, ticket: AnyTicket): Session {
    const { dialect: name, params } = ticket;
    const dialect = around.dialectNamed(name);
    const session = new Session(around, transport, {
      v: 3,
      dialect: name,
      ...rightsOf(ticket),
      // A guest has no feeds, and needs the space for its groups.
      ...(dialect.serves === "guests" && { feeds: undefined }),
      seen: around.room.now(),
      groups: dialect.serves === "guests" ? [] : undefined,
      state: dialect.initial(params),
    });
    session.save();
    session.later(
      jobOf(() => {
        around.room.revocations.check(session.rights);
        return dialect.open?.(session, params);
      }),
    );
    return session;
  }

  constructor(around: Surroundings, transport: Transport, attachment: Attachment) {
    const { room, memory } = around;
    const dialect = around.dialectNamed(attachment.dialect);
    this.room = room;
    this.uploads = around.uploads;
    this.rights = rightsOf(attachment);
    this.state = attachment.state;
    this.member = attachment.member;
    this.groups = attachment.groups;
    this.#transport = transport;
    this.#memory = memory;
    this.#name = attachment.dialect;
    this.#dialect = dialect;
    this.#budget = new Budget(room.meter, room.now);
    this.#seen = attachment.seen;
    this.#saved = attachment;

    const flow =
      dialect.serves === "members" ? dialect.flow(this.state, room.now, transport.kind) : undefined;
    if (flow?.part && attachment.window) flow.window.size = attachment.window;
    if (flow && attachment.awaits) {
      flow.window.sent(flow.window.space);
      flow.window.probe(attachment.awaits);
    }
    const events = {
      onBusy: (busy: boolean): void => this.#setBusy(busy),
      onSpace: (): void => this.resume(),
      onOverrun: (): void => this.end(tooSlow()),
    };
    this.queue = new SendQueue(transport, memory, room.meter, events, flow);
    for (const [key, tag, position, until] of attachment.readers ?? []) {
      const reader = { key, tag, position, until, recipient: this };
      this.readers.add(reader);
      room.readers.add(reader);
    }
    if (this.member) room.joining.restore(this as Member);
    if (this.groups) room.groups.restore(this);
  }

  receive(data: WireData): void {
    if (!this.isOpen()) return;
    this.#seen = this.room.now();
    if (this.#saved !== "due" && this.#seen - this.#saved.seen > SEEN_SLACK_MS) this.save();
    this.queue.carried += data.length;
    const { limits } = this.room;
    const { dropsRefusedFrames, cannotRepeat } = this.#dialect;
    const limit = maxFrameBytes(limits.MAX_MESSAGE_BYTES);
    const isPiledUp = this.#backlog > MAX_BACKLOG_BYTES;
    const isFlooding = this.#freeAt - this.#seen > BURST_MS;
    if (!isFlooding) this.spend(1);
    if (data.length > limit || isFlooding || (isPiledUp && !cannotRepeat)) {
      const rate = isFlooding
        ? `over ${limits.SOCKET_FRAMES_PER_SECOND} frames a second (SOCKET_FRAMES_PER_SECOND)`
        : "more than the room has time for";
      const error =
        data.length > limit
          ? tooLarge("frame", data.length, limit)
          : new SignalboxError("rate_limited", `This socket sent ${rate}. Slow down`);
      if (dropsRefusedFrames) report(error, this.#name);
      else this.end(error);
      return;
    }
    this.#run(this.#handle(data), { length: data.length + JOB_BYTES }, dropsRefusedFrames);
    if (isPiledUp) this.#budget.force(() => this.#backlog > MAX_BACKLOG_BYTES);
  }

  *#handle(data: WireData): Job {
    const { meter } = this.room;
    meter.message(data.length);
    if (!this.#dialect.forwardsUnparsed) meter.parsed(data);
    yield* this.#dialect.onFrame(this, data) ?? [];
  }

  later(job: Job): void {
    this.#run(job, { length: 0 });
  }

  submit(message: Submission): Job<Receipt | undefined> {
    return submit(this.room, this.rights, message);
  }

  submitFrame(frame: unknown, original?: WireData): Job<Forward> {
    return submitFrame(this.room, this.rights, frame, original);
  }

  tell(events: RoomEvent[]): void {
    this.#translate((dialect) => dialect.tell(this, events));
  }

  deliver(reader: Reader, steps: Step[]): void {
    this.#translate((dialect) => dialect.deliver(this, reader, steps));
  }

  write(data: WireData): void {
    this.send({ data });
  }

  send(item: Outgoing): void {
    if (this.#phase === "closed") return;
    this.queue.write(item);
    this.#saveWindow();
  }

  hasSpace(): boolean {
    return this.isOpen() && this.queue.hasSpace;
  }

  /** Its readers take turns, so that one with a backlog holds up no other. */
  *catchUp(): Job {
    for (let reader = this.#nextBehind(); reader && this.hasSpace(); reader = this.#nextBehind()) {
      this.readers.delete(reader);
      this.readers.add(reader);
      advance(reader, this.room.logOf(reader), this.queue.readSize);
      if (reader.tag === undefined) this.room.mailboxes.answerSync(this as Member);
      else if (reader.position === (reader.until ?? -1))
        this.room.feeds.subscriptions.remove(this, reader.tag);
      this.save();
      yield;
    }
  }

  fellBehind(): void {
    this.save();
    if (this.hasSpace()) this.resume();
  }

  /** Has its readers catch up, if any is behind. */
  resume(): void {
    this.#saveWindow();
    if (this.#catchingUp || !this.#nextBehind()) return;
    this.#catchingUp = true;
    this.#run(
      jobOf(() => {
        this.#catchingUp = false;
        return this.catchUp();
      }),
    );
  }

  hold(thing: Sized): void {
    if (this.#phase !== "closed") this.#memory.hold(this.queue, thing);
  }

  release(thing: Sized): void {
    this.#memory.release(this.queue, thing);
  }

  moved(): void {
    this.#memory.moved(this.queue);
  }

  reassure(): void {
    const now = this.room.now();
    this.moved();
    if (Math.abs(now - this.#reassuredAt) < REASSURE_MS * this.room.timeScale) return;
    this.#reassuredAt = now;
    const data = this.#dialect.reassurance?.(this.state);
    if (data) this.send({ data, kind: "urgent" });
  }

  spend(frames: number): void {
    const { SOCKET_FRAMES_PER_SECOND } = this.room.limits;
    this.#freeAt = spendFrames(this.#freeAt, this.#seen, frames, SOCKET_FRAMES_PER_SECOND);
  }

  pauseMs(): number {
    const { debtMs } = this.#budget;
    return Math.max(Math.ceil(this.#freeAt - this.#seen), debtMs < SHORTEST_PAUSE_MS ? 0 : debtMs);
  }

  seenAt(): number {
    return Math.max(this.#seen, this.#transport.heardAt());
  }

  /** When its silence lets a newcomer have its place. Members have leases for that instead. */
  lapsesAt(): number {
    if (this.member) return Infinity;
    const dialect = this.#dialect;
    const beatsAsWeDo =
      dialect.serves !== "guests" || (!dialect.heartbeat && this.#transport.heardAt() > 0);
    return this.seenAt() + (beatsAsWeDo ? LEASE_MS : dialect.silenceMs) * this.room.timeScale;
  }

  isOpen(): boolean {
    const { expires } = this.rights;
    if (expires !== undefined && this.room.now() >= expires) this.end(tokenExpired());
    return this.#phase !== "closed";
  }

  /** However often it is called in one event, the attachment is written once, at the end. */
  save(): void {
    const saved = this.#saved;
    if (saved === "due") return;
    this.#saved = "due";
    queueMicrotask(() => {
      const attachment = this.#attachment();
      this.#saved = attachment;
      // One that is busy is not restored, so nothing else in it matters.
      if (this.#phase === "closed" || (saved.busy && attachment.busy)) return;
      this.#guard(() => this.#transport.save(attachment));
    });
  }

  end(error: unknown): void {
    if (this.#phase === "closed") return;
    const body = report(error, this.#name);
    const farewell = this.#dialect.farewell?.(body);
    if (farewell) this.#transport.send(farewell);
    this.#close(false, CLOSE_BROKEN, `${body.code}: ${body.message}`);
  }

  hangUp(): void {
    this.#close(true, 1000, "");
  }

  /** The client has gone. What it sent before that is handled first. */
  closed(clean: boolean): void {
    this.later(jobOf(() => this.#close(clean, clean ? 1000 : CLOSE_BROKEN, "")));
  }

  handled(): Promise<void> | undefined {
    return this.#backlog ? new Promise((resolve) => this.#budget.run(jobOf(resolve))) : undefined;
  }

  #close(clean: boolean, code: number, reason: string): void {
    if (this.#phase === "closed") return;
    const { room } = this;
    this.#phase = "closed";
    this.queue.close();
    this.uploads.forget(this);
    this.#transport.close(code, reason);
    for (const reader of this.readers) room.readers.remove(reader);
    try {
      if (this.groups) room.groups.forget(this);
      if (this.member) room.joining.leave(this as Member, clean);
      this.#dialect.closed?.(this);
    } catch (error) {
      // Storage may be what failed, and this session is gone all the same.
      report(error, this.#name);
    }
  }

  /** `needs` is in memory until the job is done, and would be lost with it. */
  #run(job: Job, needs?: Sized, goesOn = false): void {
    const turn = { isDone: false, held: undefined as Sized | undefined };
    this.#budget.run(this.#guarded(job, turn, goesOn));
    if (turn.isDone || !needs) return;
    turn.held = needs;
    this.#backlog += needs.length;
    this.hold(needs);
  }

  *#guarded(job: Job, turn: { isDone: boolean; held: Sized | undefined }, goesOn: boolean): Job {
    try {
      for (const pause of this.isOpen() ? job : []) {
        yield pause;
        if (turn.held) this.reassure();
        if (!this.isOpen()) break;
      }
    } catch (error) {
      if (goesOn) report(error, this.#name);
      else this.end(error);
    }
    if (turn.held) this.release(turn.held);
    this.#backlog -= turn.held?.length ?? 0;
    turn.isDone = true;
  }

  /** Guarded, so that a fault in serving one member is not blamed on the one who wrote to it. */
  #translate(work: (dialect: Extract<Dialect, { serves: "members" }>) => void): void {
    const dialect = this.#dialect;
    if (!this.isOpen() || dialect.serves !== "members") return;
    this.room.presence.changes.flush(this);
    this.#guard(() => work(dialect));
  }

  #guard(work: () => void): void {
    try {
      work();
    } catch (error) {
      this.end(error);
    }
  }

  #nextBehind(): Reader | undefined {
    for (const reader of this.readers) if (reader.position !== undefined) return reader;
    return undefined;
  }

  #setBusy(busy: boolean): void {
    if (this.#phase !== "closed") this.#phase = busy ? "busy" : "open";
    this.save();
  }

  /** A window that follows the link is taken to be empty after hibernation. A fixed one stays full. */
  get #awaits(): number | undefined {
    const { flow } = this.queue;
    return flow && !flow.part && flow.window.space <= 0 ? flow.window.tag : undefined;
  }

  #saveWindow(): void {
    const saved = this.#saved;
    if (saved === "due") return;
    const ratio = (this.queue.flow?.window.size ?? 1) / (saved.window ?? 1);
    if (saved.awaits !== this.#awaits || ratio > 1.5 || ratio < 0.5) this.save();
  }

  #attachment(): Attachment {
    return {
      v: 3,
      dialect: this.#name,
      ...this.rights,
      seen: this.#seen,
      busy: this.#phase === "busy",
      member: this.member,
      readers: Array.from(this.readers, ({ key, tag, position, until }) => [
        key,
        tag,
        position,
        until,
      ]),
      awaits: this.#awaits,
      window: this.queue.flow?.window.size,
      groups: this.groups,
      state: this.state,
    };
  }
}
