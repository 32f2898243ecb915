/** One client's session in a room: its wire, its dialect, its token's end and its frame budget. */
import { tooLarge } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { FrameBudget } from "../../protocol/frame-budget.ts";
import { CLOSE_BROKEN, LEASE_MS, type RoomEvent } from "../../protocol/frames.ts";
import type { Dialect, Memory, SessionOfGuest, SessionOfMember } from "../dialects/dialect.ts";
import { type DialectName, dialectNamed, type Ticket } from "../dialects/index.ts";
import type { RoomRules } from "../rules/room-rules.ts";
import type { Seat, Seated } from "../rules/seat.ts";
import { report, tokenExpired, tooSlow } from "../shared/faults.ts";
import { maxFrameBytes } from "../shared/sizes.ts";
import type { WireData } from "../shared/sockets.ts";
import type { Attachment } from "./attachment.ts";
import type { Outflow, Outlet } from "./outflow.ts";
import type { Pipe } from "./runtime-queues.ts";

/** What carries a session: a hibernating socket, a run of HTTP polls, or a simulation. */
export interface Wire extends Pipe {
  save(attachment: Attachment): void;
  close(code: number, reason: string): void;
  /** The time of the last heartbeat, or 0. */
  heardAt(): number;
}

/** What the sessions of one room share. */
export interface Surroundings {
  room: RoomRules;
  outflow: Outflow;
}

/** Hibernation forgets when a frame last came by no more than this. */
const SEEN_SLACK_MS = 2000;

export class Session implements SessionOfMember<unknown>, SessionOfGuest<unknown>, Outlet {
  readonly room: RoomRules;
  readonly pipe: Wire;
  readonly state: unknown;
  seat: Seat | undefined;
  groups: string[] | undefined;
  expires: number | undefined;
  readonly readOnly: boolean | undefined;
  readonly memory: Memory = {
    admits: (size) => this.#phase !== "closed" && this.#outflow.admits(this, size),
    hold: (thing) => this.#phase !== "closed" && this.#outflow.hold(this, thing),
    release: (thing) => this.#outflow.release(this, thing),
    moved: () => this.#outflow.moved(this),
  };
  readonly #outflow: Outflow;
  readonly #name: DialectName;
  readonly #dialect: Dialect;
  readonly #budget: FrameBudget;
  #seen: number;
  #savedSeen: number;
  #phase: "flowing" | "backlogged" | "closed" = "flowing";

  /** Makes a session, which its dialect may refuse: it is then closed with the reason. */
  static open(around: Surroundings, wire: Wire, ticket: Ticket): Session {
    const { dialect, params, expires, readOnly } = ticket;
    const { initial, serves } = dialectNamed(dialect);
    const session = new Session(around, wire, {
      v: 2,
      dialect,
      expires,
      readOnly,
      seen: around.room.now(),
      backlogged: false,
      seat: undefined,
      groups: serves === "guests" ? [] : undefined,
      state: initial(params),
    });
    session.#guard(() => {
      session.save();
      if (session.isOpen()) session.#dialect.open?.(session, params);
    });
    return session;
  }

  constructor({ room, outflow }: Surroundings, wire: Wire, attachment: Attachment) {
    this.room = room;
    this.pipe = wire;
    this.state = attachment.state;
    this.seat = attachment.seat;
    this.groups = attachment.groups;
    this.#outflow = outflow;
    this.#name = attachment.dialect;
    this.#dialect = dialectNamed(attachment.dialect);
    this.expires = attachment.expires;
    this.readOnly = attachment.readOnly;
    this.#seen = this.#savedSeen = attachment.seen;
    this.#budget = new FrameBudget(room.limits.SOCKET_FRAMES_PER_SECOND, room.now());
    if (this.seat) room.seating.restore(this as Seated);
    if (this.groups) room.groups.enter(this);
  }

  handle(data: WireData): void | Promise<void> {
    if (!this.isOpen()) return;
    this.#seen = this.room.now();
    return this.#guard(() => {
      if (this.#seen - this.#savedSeen > SEEN_SLACK_MS) this.save();
      const limit = maxFrameBytes(this.room.limits.MAX_MESSAGE_BYTES);
      if (data.length > limit) throw tooLarge("frame", data.length, limit);
      const { SOCKET_FRAMES_PER_SECOND } = this.room.limits;
      this.spend(0);
      if (this.#budget.overdrawn) {
        const rate = `${SOCKET_FRAMES_PER_SECOND} frames a second (SOCKET_FRAMES_PER_SECOND)`;
        throw new SignalboxError("rate_limited", `This socket sent over ${rate}. Slow down`);
      }
      this.spend(1);
      return this.#dialect.onFrame(this, data);
    }, this.#refuseFrame);
  }

  spend(frames: number): number {
    return this.#budget.spend(frames, this.#seen);
  }

  seenAt(): number {
    return Math.max(this.#seen, this.pipe.heardAt());
  }

  /** When its silence lets a newcomer have its place. Members have leases for that instead. */
  lapsesAt(): number {
    if (this.seat) return Infinity;
    const dialect = this.#dialect;
    const beatsAsWeDo =
      dialect.serves !== "guests" || (!dialect.heartbeat && this.pipe.heardAt() > 0);
    return this.seenAt() + (beatsAsWeDo ? LEASE_MS : dialect.silenceMs);
  }

  isOpen(): boolean {
    if (this.expires !== undefined && this.room.now() >= this.expires) this.end(tokenExpired());
    return this.#phase !== "closed";
  }

  canTake(size: number): boolean {
    const dialect = this.#dialect;
    if (!this.isOpen() || dialect.serves !== "members" || !dialect.hasWindow(this)) return false;
    return this.memory.admits(size);
  }

  tell(event: RoomEvent): void {
    const dialect = this.#dialect;
    // Guarded, so that a fault in serving one member is not blamed on the one who wrote to it.
    if (this.isOpen() && dialect.serves === "members") this.#guard(() => dialect.tell(this, event));
  }

  write(data: WireData): void {
    if (this.#phase !== "closed") this.#outflow.write(this, data);
  }

  onBacklog(backlogged: boolean): void {
    this.#phase = backlogged ? "backlogged" : "flowing";
    this.#guard(() => this.save());
  }

  onSpace(): void {
    this.#guard(() => {
      this.#dialect.onSpace?.(this);
      if (this.seat) this.room.pump(this as Seated);
    });
  }

  renew(expires: number | undefined): void {
    if (!this.isOpen()) return;
    this.expires = expires;
    this.save();
  }

  onOverrun(): void {
    this.end(tooSlow());
  }

  save(): void {
    if (this.#phase === "closed") return;
    const { seat, groups, state } = this;
    this.#savedSeen = this.#seen;
    this.pipe.save({
      v: 2,
      dialect: this.#name,
      expires: this.expires,
      readOnly: this.readOnly,
      seen: this.#seen,
      backlogged: this.#phase === "backlogged",
      seat,
      groups,
      state,
    });
  }

  end(error: unknown): void {
    if (this.#phase === "closed") return;
    const body = report(error, this.#name);
    const farewell = this.#dialect.farewell?.(body);
    if (farewell) this.pipe.send(farewell);
    this.close(false, CLOSE_BROKEN, `${body.code}: ${body.message}`);
  }

  hangUp(): void {
    this.close(true, 1000, "");
  }

  /** `clean` says that the client meant to leave. */
  close(clean: boolean, code: number, reason: string): void {
    if (this.#phase === "closed") return;
    this.#phase = "closed";
    this.#outflow.forget(this);
    this.pipe.close(code, reason);
    try {
      if (this.groups) this.room.groups.forget(this);
      if (this.seat) this.room.seating.leave(this as Seated, clean);
      this.#dialect.closed?.(this);
    } catch (error) {
      // Storage may be what failed, and this session is gone all the same.
      report(error, this.#name);
    }
  }

  readonly #refuseFrame = (error: unknown): void => {
    if (this.#dialect.dropsRefusedFrames) report(error, this.#name);
    else this.end(error);
  };

  #guard(
    work: () => void | Promise<void>,
    failed = (error: unknown): void => this.end(error),
  ): void | Promise<void> {
    try {
      return work()?.catch(failed);
    } catch (error) {
      failed(error);
    }
  }
}
