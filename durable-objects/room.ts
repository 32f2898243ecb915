/** The `Room` object: the platform's events and storage, handed to the switchboard and the rules. */
import { DurableObject } from "cloudflare:workers";
import { type Bytes, fromBase64 } from "../protocol/bytes.ts";
import type { Statistics } from "../protocol/statistics.ts";
import { decodeValue, encodeValue } from "../protocol/value.ts";
import { type Answer, getResponse, postRequest } from "./dialects/dcp/http.ts";
import type { NativeTicket } from "./dialects/index.ts";
import { readMail } from "./dialects/plain.ts";
import { attempt, type Outcome } from "./faults.ts";
import { batchOf } from "./room/batches.ts";
import { RoomRules } from "./room/rules.ts";
import type { Host, SqlValue } from "./room/store.ts";
import { readLimits, type Variables } from "./settings.ts";
import { acceptSocket, answerHeartbeats } from "./sockets.ts";
import { type Entrance, Switchboard } from "./switchboard.ts";

/** Carries an `Entrance` from the Worker, since a socket can only be had from `fetch`. */
export const ENTRANCE_HEADER = "Signalbox-Entrance";

export class Room extends DurableObject<Variables> {
  #board: Switchboard;

  constructor(ctx: DurableObjectState, env: Variables) {
    super(ctx, env);
    answerHeartbeats(ctx);
    this.#board = this.#wake();
  }

  override fetch(request: Request): Response {
    const entrance = decodeValue(fromBase64(request.headers.get(ENTRANCE_HEADER) ?? ""));
    const outcome = attempt(() => this.#board.admit(entrance as Entrance));
    if ("error" in outcome) return Response.json(outcome, { status: 400 });
    const [socket, response] = acceptSocket(this.ctx);
    outcome.value(socket);
    return response;
  }

  override webSocketMessage(socket: WebSocket, data: string | ArrayBuffer): void | Promise<void> {
    return this.#board.message(socket, typeof data === "string" ? data : new Uint8Array(data));
  }

  override webSocketClose(socket: WebSocket, code: number): void {
    this.#board.closed(socket, code);
  }

  /** No close event follows this one. */
  override webSocketError(socket: WebSocket): void {
    this.#board.closed(socket, 1006);
  }

  override async alarm(): Promise<void> {
    if (this.#board.rules.tidy()) await this.#wipe();
  }

  // Answers are encoded here, because RPC would copy the whole buffer behind each view of bytes.

  openSession(ticket: NativeTicket): Bytes {
    return encodeValue(this.#board.polling.open(ticket));
  }

  upload(session: string, n: number, packets: Bytes[]): Outcome<Bytes> {
    return attempt(() => encodeValue(this.#board.polling.upload(session, n, packets)));
  }

  presence(): Bytes {
    const roll = this.#board.rules.roll();
    return encodeValue(
      roll.map((entry) => ({ ...entry, meta: entry.meta && decodeValue(entry.meta) })),
    );
  }

  sendMail(from: string, to: string, data: unknown): Outcome<boolean> {
    const { delivery, limits } = this.#board.rules;
    return attempt(() => delivery.send(from, to, batchOf(data, limits.MAX_MESSAGE_BYTES)));
  }

  readMail(id: string, cursor: number): string {
    return readMail(this.#board.rules, id, cursor);
  }

  dcpRequest(vault: string, body: Bytes): Answer {
    return postRequest(this.#board.rules, vault, body);
  }

  dcpResponse(id: string): Answer {
    return getResponse(this.#board.rules, id);
  }

  statistics(): Statistics {
    return { ...this.#board.rules.statistics(), transports: this.#board.transports() };
  }

  /** Members come back to a new life of the room, which gives each of them a gap. */
  destroy(): Promise<void> {
    this.#board.dismissAll();
    return this.#wipe();
  }

  /** Rebuilds everything in memory from the sockets' attachments. It reads no mail. */
  #wake(): Switchboard {
    return new Switchboard(new RoomRules(hostOf(this.ctx.storage), readLimits(this.env)), this.ctx);
  }

  #wipe(): Promise<void> {
    return this.ctx.blockConcurrencyWhile(async () => {
      await this.ctx.storage.deleteAll();
      this.#board = this.#wake();
    });
  }
}

function hostOf(storage: DurableObjectStorage): Host {
  return {
    now: () => Date.now(),
    query: <Row>(sql: string, ...values: SqlValue[]) =>
      storage.sql.exec(sql, ...values).toArray() as Row[],
    transaction: (work) => storage.transactionSync(work),
    setAlarm: (time) => void storage.setAlarm(Math.ceil(time)),
  };
}
