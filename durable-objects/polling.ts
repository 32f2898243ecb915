/** The sessions of one room that run over plain HTTP. */
import { type Bytes, randomId } from "../protocol/bytes.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { CLOSE_BROKEN } from "../protocol/frames.ts";
import { Connection } from "./connection.ts";
import type { NativeTicket } from "./dialects/index.ts";
import { type PollAttachment, type PollState, PollWire } from "./poll-wire.ts";
import type { RoomRules } from "./room/rules.ts";

interface PollSession {
  wire: PollWire;
  connection: Connection;
}

const lost = (): SignalboxError =>
  new SignalboxError("session_lost", "This HTTP session has ended. Open a new one");

export class Polling {
  readonly #room: RoomRules;
  readonly #sessions = new Map<string, PollSession>();
  readonly #parked = new WeakMap<WebSocket, PollSession>();

  constructor(room: RoomRules) {
    this.#room = room;
  }

  connections(): Connection[] {
    return [...this.#sessions.values()].map(({ connection }) => connection);
  }

  restore(socket: WebSocket, attachment: PollAttachment): void {
    const wire = this.#wire(attachment.poll);
    const session = { wire, connection: new Connection(this.#room, wire, attachment) };
    this.#sessions.set(attachment.poll.key, session);
    this.#parked.set(socket, session);
    wire.park(socket, attachment);
  }

  /** A refusal is among the packets, as it would be on a socket. */
  open(ticket: NativeTicket): { session: string; packets: Uint8Array[] } {
    // The key names its member, so that the Worker can authorise each later request for that id.
    const key = `${randomId()} ${ticket.params.id}`;
    const wire = this.#wire({ key, polls: 0, uploads: 0, polledAt: this.#room.now() });
    const connection = Connection.open(this.#room, wire, ticket);
    if (connection.isOpen()) this.#sessions.set(key, { wire, connection });
    // The welcome alone, so that a backlog cannot make the join itself time out.
    return { session: key, packets: wire.take(0) };
  }

  /** Gives the session's last words, if these packets ended it and no poll was there to carry them. */
  upload(key: string, n: number, packets: Bytes[]): Uint8Array[] {
    const { wire, connection } = this.#find(key);
    if (n <= wire.state.uploads) return [];
    wire.state.uploads = n;
    for (const packet of packets) connection.receive(packet);
    connection.save();
    return connection.isOpen() ? [] : wire.take();
  }

  /** Checks a poll, and gives the function that parks its socket. */
  poll(key: string, n: number): (socket: WebSocket) => void {
    const session = this.#find(key);
    const { wire, connection } = session;
    // A proxy that repeats a poll has thrown away the answer to the first, and those packets with it.
    if (n !== wire.state.polls + 1 || wire.parked) connection.end(lost());
    if (!connection.isOpen()) throw lost();
    wire.state.polls = n;
    wire.state.polledAt = this.#room.now();
    return (socket) => {
      this.#parked.set(socket, session);
      wire.park(socket);
    };
  }

  /** The Worker has waited long enough. */
  timedOut(socket: WebSocket): void {
    this.#holder(socket)?.wire.answer();
  }

  /** The client dropped its poll, so what is sent from now on would reach nobody. */
  dropped(socket: WebSocket): void {
    this.#holder(socket)?.connection.close(false, CLOSE_BROKEN, "");
  }

  #holder(socket: WebSocket): PollSession | undefined {
    const session = this.#parked.get(socket);
    return session?.wire.parked === socket ? session : undefined;
  }

  #find(key: string): PollSession {
    const session = this.#sessions.get(key);
    if (!session) throw lost();
    return session;
  }

  #wire(state: PollState): PollWire {
    return new PollWire(state, {
      abandoned: () => this.#sessions.get(state.key)?.connection.end(lost()),
      closed: () => this.#sessions.delete(state.key),
    });
  }
}
