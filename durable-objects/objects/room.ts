/** The `Room` object: the platform's events and storage, and nothing else. Its methods are a released format. */
import { DurableObject } from "cloudflare:workers";
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { FeedName } from "../../protocol/feeds.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import { encodeValue } from "../../protocol/value.ts";
import { Connections } from "../connection/connections.ts";
import { type Answer, type Client, jobOf } from "../connection/dialect.ts";
import type { Opener } from "../connection/polling.ts";
import { answer, dialectNamed, type Question, type Ticket } from "../dialects/index.ts";
import type { Host, SqlValue } from "../log/database.ts";
import type { Job } from "../log/meter.ts";
import { erase } from "../room/erasure.ts";
import type { EventContext, Hooks, Message, RoomEvent, Verdict } from "../room/owner.ts";
import { RoomParts } from "../room/room.ts";
import { type AlarmClock, clockOf } from "../room/scheduler.ts";
import { submit, submitFrame } from "../room/submit.ts";
import { dropAllButLasting, hasRevocations } from "../room/tables.ts";
import { readAccess } from "../shared/access-settings.ts";
import { attempt, type Outcome, outcomeOf } from "../shared/faults.ts";
import { entranceOf } from "../shared/headers.ts";
import { readNotify } from "../shared/notify-settings.ts";
import { rightsOf } from "../shared/rights.ts";
import { readLimits, readTimeScale, type Variables } from "../shared/settings.ts";
import { acceptSocket, answerHeartbeats, isCleanClose } from "../shared/sockets.ts";

export type { Answer, Message, Question, RoomEvent, Ticket };

/**
 * What a new socket is for: a session of its own, or one poll of an HTTP session. Earlier versions would
 * ignore a part of a `restricted` ticket, so it comes with a poll of no session, which they refuse.
 */
export type Entrance =
  | { ticket: Ticket; caller?: string }
  | { session: string; n: number; restricted?: Ticket; caller?: string };

export class Room extends DurableObject<Variables> implements Hooks {
  #connections: Connections;

  /**
   * For a subclass: called before a message is stored or passed on. `true` admits it, and text refuses it
   * with that text. If it throws, or takes 5 s, the message is refused too.
   */
  beforeMessage?(message: Message): Verdict | Promise<Verdict>;

  /** For a subclass: gets the room's events at least once, and in order. If it throws, they come again. */
  onEvents?(events: RoomEvent[], context: EventContext): unknown;

  constructor(ctx: DurableObjectState, env: Variables) {
    super(ctx, env);
    this.#connections = this.#wake();
  }

  override async fetch(request: Request): Promise<Response> {
    const entrance = entranceOf(request) as Entrance;
    const ticket = "ticket" in entrance ? entrance.ticket : entrance.restricted;
    const accept = (take: (socket: WebSocket) => void): Response => {
      const dialect = ticket && dialectNamed(ticket.dialect);
      // It outlasts hibernation, and all the sockets of one object have the same.
      answerHeartbeats(this.ctx, dialect?.serves === "guests" ? dialect.heartbeat : undefined);
      const [socket, response] = acceptSocket(this.ctx);
      take(socket);
      return response;
    };
    const { session, n } = entrance as Extract<Entrance, { n: number }>;
    const outcome = ticket
      ? await outcomeOf(this.#join(entrance.caller, () => accept(this.#connections.admit(ticket))))
      : attempt(() => accept(this.#active().polling.poll(session, n)));
    return "error" in outcome ? Response.json(outcome, { status: 400 }) : outcome.value;
  }

  override webSocketMessage(socket: WebSocket, data: string | ArrayBuffer): void {
    const connections = this.#connections;
    if (connections.room.scheduler.mayBeLost) this.#active();
    const session = connections.sockets.get(socket);
    if (session) session.receive(typeof data === "string" ? data : new Uint8Array(data));
    else connections.polling.timedOut(socket);
  }

  override webSocketClose(socket: WebSocket, code: number): void {
    const { sockets, polling } = this.#active();
    sockets.get(socket)?.closed(isCleanClose(code));
    polling.dropped(socket);
  }

  /** No close event follows this one. */
  override webSocketError(socket: WebSocket): void {
    this.webSocketClose(socket, 1006);
  }

  override async alarm(): Promise<void> {
    if (this.#connections.room.scheduler.run()) await this.#wipe();
  }

  // Answers are encoded here, because RPC would copy the whole buffer behind each view of bytes.

  openSession(ticket: Ticket & { params: Opener }, caller?: string): Promise<Bytes> {
    return this.#join(caller, () =>
      encodeValue(this.#connections.polling.open(ticket, ticket.params)),
    );
  }

  /** The same, under a name that earlier versions lack. */
  openRestricted(ticket: Ticket & { params: Opener }, caller?: string): Promise<Bytes> {
    return this.openSession(ticket, caller);
  }

  upload(session: string, n: number, packets: Bytes[], interrupts?: boolean): Outcome<Bytes> {
    return attempt(() =>
      encodeValue(this.#active().polling.upload(session, n, packets, interrupts)),
    );
  }

  ask(question: Question, caller?: string): Promise<Outcome<Answer>> {
    // Version 0.2's Worker has the rights of a native client among its input.
    const rights = rightsOf(
      question.dialect === "native" ? { ...question.input, ...question } : question,
    );
    const { room } = this.#connections;
    const client: Client = {
      room,
      rights,
      submit: (message) => submit(room, rights, message),
      submitFrame: (frame, original) => submitFrame(room, rights, frame, original),
    };
    const { body, packet } = (question.input ?? {}) as Record<string, Bytes | undefined>;
    // A client whose join is slow renews, to learn whether the room is just busy.
    const kind = question.request === "renew" ? "join" : question.request;
    const job = jobOf(() => {
      room.revocations.check(rights);
      return answer(client, question);
    });
    return this.#run(`${kind} ${caller}`, job, (body ?? packet)?.length);
  }

  /** The same, under a name that earlier versions lack. */
  askRestricted(question: Question, caller?: string): Promise<Outcome<Answer>> {
    return this.ask(question, caller);
  }

  statistics(): Statistics {
    const connections = this.#active();
    return { ...connections.room.statistics(), transports: connections.transports() };
  }

  deleteFromFeed(name: FeedName, seq: number | undefined): Outcome<void> {
    return attempt(() => this.#active().room.feeds.delete(name, seq));
  }

  async revoke(user: string, erases: boolean): Promise<Outcome<void>> {
    const connections = this.#active();
    const { room } = connections;
    const revocation = attempt(() =>
      room.db.transaction(() => {
        room.revocations.add(user);
        room.push.revoke(user);
      }),
    );
    // Even if storage has failed.
    connections.revoke(user);
    return erases && "value" in revocation ? this.#run("operator", erase(room, user)) : revocation;
  }

  /** Members come back to a new epoch of the room, which gives each of them a gap. */
  destroy(): Promise<void> {
    this.#connections.dismissAll();
    return this.#wipe();
  }

  /** The connections, for an event from outside, which also looks for a lost alarm. */
  #active(): Connections {
    void this.#connections.room.scheduler.check();
    return this.#connections;
  }

  /** Work that belongs to no session. It ends if the room is deleted meanwhile. */
  #run<Result>(caller: string, job: Job<Result>, size?: number): Promise<Outcome<Result>> {
    const { room, callers } = this.#active();
    function* whileItLasts(): Job<Result> {
      for (;;) {
        if (room.scheduler.isStopped)
          throw new SignalboxError("internal", "The room was deleted meanwhile. Try again");
        const step = job.next();
        if (step.done) return step.value;
        yield step.value;
      }
    }
    return outcomeOf(callers.run(caller, whileItLasts(), size));
  }

  #join<Result>(caller: string | undefined, work: () => Result): Promise<Result> {
    return this.#active().callers.run(`join ${caller}`, jobOf(work));
  }

  /** Rebuilds everything in memory from the sockets' attachments. */
  #wake(): Connections {
    const { ctx, env } = this;
    const [, space, name = ""] = /^(.*?):(.*)/s.exec(ctx.id.name ?? "") ?? [];
    const owner = {
      ...readNotify(env),
      access: readAccess(env),
      hooks: this,
      room: name,
      space: space === "room" ? undefined : space,
    };
    const room = new RoomParts(hostOf(ctx.storage), readLimits(env), readTimeScale(env), owner);
    return new Connections(room, ctx, dialectNamed, owner.access);
  }

  #wipe(): Promise<void> {
    return this.ctx.blockConcurrencyWhile(async () => {
      const { db, scheduler } = this.#connections.room;
      scheduler.isStopped = true;
      if (hasRevocations(db.host)) dropAllButLasting(db.host, db.state);
      else await this.ctx.storage.deleteAll();
      this.#connections = this.#wake();
    });
  }
}

function hostOf(storage: DurableObjectStorage): Host & AlarmClock {
  return {
    ...clockOf(storage),
    query: <Row>(sql: string, ...values: SqlValue[]) =>
      storage.sql.exec(sql, ...values).toArray() as Row[],
    transaction: (work) => storage.transactionSync(work),
    size: () => storage.sql.databaseSize,
  };
}
