/** The `Room` object: the platform's events and storage, handed to the switchboard and the rules. */
import { DurableObject } from "cloudflare:workers";
import { type Bytes, fromBase64 } from "../../protocol/bytes.ts";
import type { FeedName } from "../../protocol/feeds.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import type { Answer } from "../dialects/dialect.ts";
import { answer, type Question, type Terms, type Ticket } from "../dialects/index.ts";
import { RoomRules } from "../rules/room-rules.ts";
import type { Host, SqlValue } from "../rules/store.ts";
import type { Opener } from "../sessions/polling.ts";
import { type Entrance, heartbeatOf, Switchboard } from "../sessions/switchboard.ts";
import { attempt, type Outcome } from "../shared/faults.ts";
import { ENTRANCE_HEADER } from "../shared/headers.ts";
import { readLimits, type Variables } from "../shared/settings.ts";
import { acceptSocket, answerHeartbeats } from "../shared/sockets.ts";
import { restoreLostAlarm } from "./alarm.ts";

export type { Answer, Entrance, Question, Terms, Ticket };

export class Room extends DurableObject<Variables> {
  #board: Switchboard;
  /** Until then frames need not look for the alarm. Setting it replaces this, and so voids a look under way. */
  #alarm = { safeUntil: 0 };

  constructor(ctx: DurableObjectState, env: Variables) {
    super(ctx, env);
    this.#board = this.#wake();
  }

  override fetch(request: Request): Response {
    const entrance = decodeValue(
      fromBase64(request.headers.get(ENTRANCE_HEADER) ?? ""),
    ) as Entrance;
    const outcome = attempt(() => this.#active().admit(entrance));
    if ("error" in outcome) return Response.json(outcome, { status: 400 });
    // It outlasts hibernation, and all the sockets of one object have the same.
    answerHeartbeats(this.ctx, heartbeatOf(entrance));
    const [socket, response] = acceptSocket(this.ctx);
    outcome.value(socket);
    return response;
  }

  override webSocketMessage(socket: WebSocket, data: string | ArrayBuffer): void | Promise<void> {
    const board = Date.now() < this.#alarm.safeUntil ? this.#board : this.#active();
    return board.message(socket, typeof data === "string" ? data : new Uint8Array(data));
  }

  override webSocketClose(socket: WebSocket, code: number): void {
    this.#active().closed(socket, code);
  }

  /** No close event follows this one. */
  override webSocketError(socket: WebSocket): void {
    this.#active().closed(socket, 1006);
  }

  override async alarm(): Promise<void> {
    if (this.#board.rules.upkeep.run()) await this.#wipe();
  }

  // Answers are encoded here, because RPC would copy the whole buffer behind each view of bytes.

  openSession(ticket: Ticket & { params: Opener }): Bytes {
    return encodeValue(this.#active().polling.open(ticket, ticket.params));
  }

  upload(session: string, n: number, packets: Bytes[], interrupts?: boolean): Outcome<Bytes> {
    return attempt(() =>
      encodeValue(this.#active().polling.upload(session, n, packets, interrupts)),
    );
  }

  ask(question: Question): Outcome<Answer> {
    return attempt(() => answer(this.#active().rules, question));
  }

  statistics(): Statistics {
    const board = this.#active();
    return { ...board.rules.statistics(), transports: board.transports() };
  }

  deleteFromFeed(name: FeedName, seq: number | undefined): Outcome<void> {
    return attempt(() => this.#active().rules.feeds.delete(name, seq));
  }

  /** Members come back to a new life of the room, which gives each of them a gap. */
  destroy(): Promise<void> {
    this.#board.dismissAll();
    return this.#wipe();
  }

  /** The switchboard, for an event from outside. */
  #active(): Switchboard {
    const alarm = this.#alarm;
    void restoreLostAlarm(this.ctx.storage, () => this.#board.rules.hasStorage()).then((time) => {
      alarm.safeUntil = time;
    });
    return this.#board;
  }

  /** Rebuilds everything in memory from the sockets' attachments. It reads no row. */
  #wake(): Switchboard {
    const host = hostOf(this.ctx.storage, () => {
      this.#alarm = { safeUntil: 0 };
    });
    return new Switchboard(new RoomRules(host, readLimits(this.env)), this.ctx);
  }

  #wipe(): Promise<void> {
    return this.ctx.blockConcurrencyWhile(async () => {
      await this.ctx.storage.deleteAll();
      this.#board = this.#wake();
    });
  }
}

function hostOf(storage: DurableObjectStorage, onAlarmSet: () => void): Host {
  return {
    now: () => Date.now(),
    query: <Row>(sql: string, ...values: SqlValue[]) =>
      storage.sql.exec(sql, ...values).toArray() as Row[],
    transaction: (work) => storage.transactionSync(work),
    size: () => storage.sql.databaseSize,
    setAlarm(time) {
      onAlarmSet();
      void storage.setAlarm(Math.ceil(time));
    },
  };
}
