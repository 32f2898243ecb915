/** Connects each socket of a room to its session, and finds the sessions again after hibernation. */
import { SignalboxError } from "../../protocol/errors.ts";
import { CLOSE_BROKEN } from "../../protocol/frames.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import { dialectNamed, type Ticket } from "../dialects/index.ts";
import type { RoomRules } from "../rules/room-rules.ts";
import {
  bufferedFor,
  closeQuietly,
  type Heartbeat,
  isCleanClose,
  sendQuietly,
  type WireData,
} from "../shared/sockets.ts";
import { readAttachment } from "./attachment.ts";
import { Outflow } from "./outflow.ts";
import type { PollAttachment } from "./poll-wire.ts";
import { Polling } from "./polling.ts";
import { Session, type Surroundings, type Wire } from "./session.ts";

/** What a new socket is for: a session of its own, or one poll of an HTTP session. */
export type Entrance = { ticket: Ticket } | { session: string; n: number };

export function heartbeatOf(entrance: Entrance): Heartbeat | undefined {
  const dialect = "ticket" in entrance ? dialectNamed(entrance.ticket.dialect) : undefined;
  return dialect?.serves === "guests" ? dialect.heartbeat : undefined;
}

export type Platform = Pick<
  DurableObjectState,
  "getWebSockets" | "getWebSocketAutoResponseTimestamp" | "abort"
>;

export class Switchboard {
  readonly rules: RoomRules;
  readonly polling: Polling;
  readonly #platform: Platform;
  readonly #around: Surroundings;
  readonly #sessions = new Map<WebSocket, Session>();

  constructor(rules: RoomRules, platform: Platform) {
    this.rules = rules;
    this.#platform = platform;
    this.#around = { room: rules, outflow: new Outflow(() => rules.now(), platform) };
    this.polling = new Polling(this.#around);
    for (const socket of platform.getWebSockets()) {
      const stored = socket.deserializeAttachment();
      if (!stored) continue;
      const attachment = readAttachment(stored);
      if (!attachment) closeQuietly(socket, CLOSE_BROKEN, "session_lost: The server was updated");
      else if ("poll" in attachment) this.polling.restore(socket, attachment as PollAttachment);
      else this.#sessions.set(socket, new Session(this.#around, this.#wireOf(socket), attachment));
    }
  }

  /** Throws a refusal, or gives the function that takes the socket once it is accepted. */
  admit(entrance: Entrance): (socket: WebSocket) => void {
    if (!("ticket" in entrance)) return this.polling.poll(entrance.session, entrance.n);
    const { ticket } = entrance;
    const { MAX_MEMBERS } = this.rules.limits;
    // Members are counted as they take a seat, which some do only later. So sockets have a bound too.
    const guest = dialectNamed(ticket.dialect).serves === "guests";
    this.#makeWay(guest ? MAX_MEMBERS : 2 * MAX_MEMBERS, guest);
    return (socket) => {
      const session = Session.open(this.#around, this.#wireOf(socket), ticket);
      if (session.isOpen()) this.#sessions.set(socket, session);
    };
  }

  message(socket: WebSocket, data: WireData): void | Promise<void> {
    const session = this.#sessions.get(socket);
    if (session) return session.handle(data);
    this.polling.timedOut(socket);
  }

  closed(socket: WebSocket, code: number): void {
    const clean = isCleanClose(code);
    this.#sessions.get(socket)?.close(clean, clean ? 1000 : CLOSE_BROKEN, "");
    this.polling.dropped(socket);
  }

  transports(): Statistics["transports"] {
    return { websocket: this.#sessions.size, http: this.polling.sessions().length };
  }

  /** Ends every session in such a way that its client comes back. */
  dismissAll(): void {
    const reason = new SignalboxError("session_lost", "The room was deleted. Reconnect");
    for (const each of [...this.#sessions.values(), ...this.polling.sessions()]) each.end(reason);
  }

  /** The platform never reports a dead socket, so at the limit the longest silent one gives way. */
  #makeWay(limit: number, mustHaveLapsed: boolean): void {
    if (this.#sessions.size < limit) return;
    let first: Session | undefined;
    for (const session of this.#sessions.values()) {
      // Asking ends those whose tokens have expired.
      if (session.isOpen() && session.lapsesAt() < (first?.lapsesAt() ?? Infinity)) first = session;
    }
    if (this.#sessions.size < limit) return;
    if (!first || (mustHaveLapsed && first.lapsesAt() > this.rules.now())) {
      const message = `The room has ${this.rules.limits.MAX_MEMBERS} members (MAX_MEMBERS). Try again later`;
      throw new SignalboxError("room_full", message);
    }
    first.end(
      new SignalboxError("session_lost", "This socket was silent in a full room. Reconnect"),
    );
  }

  #wireOf(socket: WebSocket): Wire {
    return {
      send: (data) => sendQuietly(socket, data),
      buffered: () => bufferedFor(socket),
      save: (attachment) => socket.serializeAttachment(attachment),
      heardAt: () => this.#platform.getWebSocketAutoResponseTimestamp(socket)?.getTime() ?? 0,
      close: (code, reason) => {
        this.#sessions.delete(socket);
        closeQuietly(socket, code, reason);
      },
    };
  }
}
