/** One client's connection to a room: its wire, its dialect, its token's end and its frame budget. */
import { tooLarge } from "../protocol/batch.ts";
import { CLOSE_BROKEN, PACKET_BYTES, type RoomEvent } from "../protocol/frames.ts";
import { FrameBudget } from "./budget.ts";
import type { Dialect, Line, WireData } from "./dialects/dialect.ts";
import { type DialectName, dialectNamed, type Ticket } from "./dialects/index.ts";
import { tokenExpired, tooSlow, UNREAD_BYTES } from "./dismissals.ts";
import { report } from "./faults.ts";
import { maxBatchBytes } from "./room/batches.ts";
import type { RoomRules } from "./room/rules.ts";
import type { Seat, Seated } from "./room/session.ts";

/** All that a connection needs to outlive hibernation. New code meets old ones after a deploy. */
export interface Attachment {
  v: 1;
  dialect: DialectName;
  expires: number | undefined;
  /** When a frame last came, as of the last save. */
  seen: number;
  /** Bytes written since then. */
  unheard: number;
  seat: Seat | undefined;
  groups: string[] | undefined;
  state: unknown;
}

/** What carries a connection: a hibernating socket, a run of HTTP polls, or a simulation. */
export interface Wire {
  send(data: WireData): void;
  save(attachment: Attachment): void;
  close(code: number, reason: string): void;
  /** The time of the last heartbeat, or 0. */
  heardAt(): number;
}

/** A full packet, the batch that filled it, and the JSON of its frames. Base64 fits in this too. */
export const maxFrameBytes = (maxMessageBytes: number): number =>
  2 * PACKET_BYTES + maxBatchBytes(maxMessageBytes);

export class Connection implements Line<unknown> {
  readonly room: RoomRules;
  readonly state: unknown;
  seat: Seat | undefined;
  groups: string[] | undefined;
  readonly #wire: Wire;
  readonly #name: DialectName;
  readonly #dialect: Dialect<unknown, unknown>;
  readonly #expires: number | undefined;
  readonly #budget: FrameBudget;
  #seen: number;
  #unheard: number;
  #open = true;

  /** Makes a connection, which its dialect may refuse: it is then closed with the reason. */
  static open(room: RoomRules, wire: Wire, { dialect, params, expires }: Ticket): Connection {
    const { initial, guests } = dialectNamed(dialect);
    const attachment: Attachment = {
      v: 1,
      dialect,
      expires,
      seen: room.now(),
      unheard: 0,
      seat: undefined,
      groups: guests ? [] : undefined,
      state: initial(params),
    };
    const connection = new Connection(room, wire, attachment);
    connection.#guard(() => {
      connection.save();
      if (connection.isOpen()) connection.#dialect.open?.(connection, params);
    });
    return connection;
  }

  constructor(room: RoomRules, wire: Wire, attachment: Attachment) {
    this.room = room;
    this.state = attachment.state;
    this.seat = attachment.seat;
    this.groups = attachment.groups;
    this.#wire = wire;
    this.#name = attachment.dialect;
    this.#dialect = dialectNamed(attachment.dialect);
    this.#expires = attachment.expires;
    this.#seen = attachment.seen;
    this.#unheard = attachment.unheard;
    this.#budget = new FrameBudget(room.limits.SOCKET_FRAMES_PER_SECOND, room.now());
    if (this.seat) room.restore(this as Seated);
    if (this.groups) room.groups.enter(this);
  }

  receive(data: WireData): void | Promise<void> {
    if (!this.isOpen()) return;
    this.#seen = this.room.now();
    this.#setUnheard(0);
    return this.#guard(() => {
      const limit = maxFrameBytes(this.room.limits.MAX_MESSAGE_BYTES);
      if (data.length > limit) throw tooLarge("frame", data.length, limit);
      this.spend(1);
      return this.#dialect.receive(this, data);
    });
  }

  spend(frames: number): number {
    return this.#budget.spend(frames, this.#seen);
  }

  seenAt(): number {
    return Math.max(this.#seen, this.#wire.heardAt());
  }

  isOpen(): boolean {
    if (this.#expires !== undefined && this.room.now() >= this.#expires) this.end(tokenExpired());
    return this.#open;
  }

  canTake(): boolean {
    return this.isOpen() && (this.#dialect.canTake?.(this) ?? true);
  }

  tell(event: RoomEvent): void {
    // Guarded, so that a fault in serving one member is not blamed on the one who wrote to it.
    if (this.isOpen()) this.#guard(() => this.#dialect.tell?.(this, event));
  }

  write(data: WireData): void {
    if (this.#unheard > UNREAD_BYTES) this.end(tooSlow());
    if (!this.#open) return;
    this.#wire.send(data);
    if (!this.#dialect.countsItsQueue) this.#setUnheard(this.#unheard + data.length);
  }

  save(): void {
    if (!this.#open) return;
    const { seat, groups, state } = this;
    this.#wire.save({
      v: 1,
      dialect: this.#name,
      expires: this.#expires,
      seen: this.#seen,
      unheard: this.#unheard,
      seat,
      groups,
      state,
    });
  }

  end(error: unknown): void {
    if (!this.#open) return;
    const body = report(error, this.#name);
    const farewell = this.#dialect.farewell?.(body);
    if (farewell) this.#wire.send(farewell);
    this.close(false, CLOSE_BROKEN, `${body.code}: ${body.message}`);
  }

  hangUp(): void {
    this.close(true, 1000, "");
  }

  /** `clean` says that the client meant to leave. */
  close(clean: boolean, code: number, reason: string): void {
    if (!this.#open) return;
    this.#open = false;
    this.#wire.close(code, reason);
    if (this.seat) this.room.leave(this as Seated, clean);
    if (this.groups) this.room.groups.forget(this);
    this.#dialect.closed?.(this);
  }

  /** Saved once for each 64 KiB, which is all that hibernation can forget. */
  #setUnheard(bytes: number): void {
    const moved = bytes >> 16 !== this.#unheard >> 16;
    this.#unheard = bytes;
    if (moved) this.save();
  }

  #guard(work: () => void | Promise<void>): void | Promise<void> {
    try {
      return work()?.catch((error: unknown) => this.end(error));
    } catch (error) {
      this.end(error);
    }
  }
}
