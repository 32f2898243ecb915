/** Connects each socket of a room to its session, and finds the sessions again after hibernation. */
import { SignalboxError } from "../protocol/errors.ts";
import { CLOSE_BROKEN } from "../protocol/frames.ts";
import type { Statistics } from "../protocol/statistics.ts";
import { type Attachment, Connection, type Wire } from "./connection.ts";
import type { WireData } from "./dialects/dialect.ts";
import { dialectNamed, type Ticket } from "./dialects/index.ts";
import type { PollAttachment } from "./poll-wire.ts";
import { Polling } from "./polling.ts";
import type { RoomRules } from "./room/rules.ts";
import { closeQuietly, isCleanClose, sendQuietly } from "./sockets.ts";

/** What a new socket is for: a connection of its own, or one poll of an HTTP session. */
export type Entrance = { ticket: Ticket } | { session: string; n: number };

type Sockets = Pick<DurableObjectState, "getWebSockets" | "getWebSocketAutoResponseTimestamp">;

export class Switchboard {
  readonly rules: RoomRules;
  readonly polling: Polling;
  readonly #sockets: Sockets;
  readonly #connections = new Map<WebSocket, Connection>();

  constructor(rules: RoomRules, sockets: Sockets) {
    this.rules = rules;
    this.polling = new Polling(rules);
    this.#sockets = sockets;
    for (const socket of sockets.getWebSockets()) {
      const attachment = socket.deserializeAttachment() as Attachment | PollAttachment | null;
      if (attachment?.v !== 1) {
        // From a later version, after a rollback. Its client reconnects and loses nothing.
        if (attachment) closeQuietly(socket, CLOSE_BROKEN, "session_lost: The server was updated");
      } else if ("poll" in attachment) {
        this.polling.restore(socket, attachment);
      } else {
        this.#connections.set(socket, new Connection(rules, this.#wireOf(socket), attachment));
      }
    }
  }

  /** Throws a refusal, or gives the function that takes the socket once it is accepted. */
  admit(entrance: Entrance): (socket: WebSocket) => void {
    if (!("ticket" in entrance)) return this.polling.poll(entrance.session, entrance.n);
    const { ticket } = entrance;
    if (dialectNamed(ticket.dialect).guests) this.rules.groups.checkSpace();
    // Some dialects connect first and join later, so sockets need a bound of their own.
    const limit = this.rules.limits.MAX_MEMBERS;
    if (ticket.dialect !== "native" && this.#connections.size >= 2 * limit) {
      throw new SignalboxError(
        "room_full",
        `The room has too many sockets (twice MAX_MEMBERS, ${limit})`,
      );
    }
    return (socket) => {
      const connection = Connection.open(this.rules, this.#wireOf(socket), ticket);
      if (connection.isOpen()) this.#connections.set(socket, connection);
    };
  }

  message(socket: WebSocket, data: WireData): void | Promise<void> {
    const connection = this.#connections.get(socket);
    if (connection) return connection.receive(data);
    this.polling.timedOut(socket);
  }

  closed(socket: WebSocket, code: number): void {
    const clean = isCleanClose(code);
    this.#connections.get(socket)?.close(clean, clean ? 1000 : CLOSE_BROKEN, "");
    this.polling.dropped(socket);
  }

  transports(): Statistics["transports"] {
    return { websocket: this.#connections.size, http: this.polling.connections().length };
  }

  /** Ends every connection in such a way that its client comes back. */
  dismissAll(): void {
    const reason = new SignalboxError("session_lost", "The room was deleted. Reconnect");
    for (const each of [...this.#connections.values(), ...this.polling.connections()])
      each.end(reason);
  }

  #wireOf(socket: WebSocket): Wire {
    return {
      send: (data) => sendQuietly(socket, data),
      save: (attachment) => socket.serializeAttachment(attachment),
      heardAt: () => this.#sockets.getWebSocketAutoResponseTimestamp(socket)?.getTime() ?? 0,
      close: (code, reason) => {
        this.#connections.delete(socket);
        closeQuietly(socket, code, reason);
      },
    };
  }
}
