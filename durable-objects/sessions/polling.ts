/** The sessions of one room that run over plain HTTP. */
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { CLOSE_BROKEN, type Hello, type HttpAnswer } from "../../protocol/frames.ts";
import type { Ticket } from "../dialects/index.ts";
import type { Sender } from "../rules/log.ts";
import { newSessionKey } from "../shared/session-keys.ts";
import { type PollAttachment, type PollState, PollWire } from "./poll-wire.ts";
import { Session, type Surroundings } from "./session.ts";

export type Opener = Sender & Pick<Hello, "features">;

interface Polled {
  wire: PollWire;
  session: Session;
}

const lost = (): SignalboxError =>
  new SignalboxError("session_lost", "This HTTP session has ended. Open a new one");

export class Polling {
  readonly #around: Surroundings;
  readonly #sessions = new Map<string, Polled>();
  readonly #parked = new WeakMap<WebSocket, Polled>();

  constructor(around: Surroundings) {
    this.#around = around;
  }

  sessions(): Session[] {
    return [...this.#sessions.values()].map(({ session }) => session);
  }

  restore(socket: WebSocket, attachment: PollAttachment): void {
    const wire = this.#wire(attachment.poll);
    const polled = { wire, session: new Session(this.#around, wire, attachment) };
    this.#sessions.set(attachment.poll.key, polled);
    this.#parked.set(socket, polled);
    wire.park(socket, attachment);
  }

  /** A refusal is among the packets, as it would be on a socket. */
  open(ticket: Ticket, member: Opener): { session: string; packets: Uint8Array[] } {
    const key = newSessionKey(member);
    const answers = member.features?.includes("replies") ? 0 : undefined;
    const wire = this.#wire({
      key,
      polls: 0,
      uploads: 0,
      polledAt: this.#around.room.now(),
      answers,
    });
    const session = Session.open(this.#around, wire, ticket);
    if (session.isOpen()) this.#sessions.set(key, { wire, session });
    // The welcome alone, so that a backlog cannot make the join itself time out.
    return { session: key, packets: wire.take(0) };
  }

  /** An upload that `interrupts` leaves what there is to say to the poll, which that ends. */
  upload(key: string, n: number, packets: Bytes[], interrupts = false): HttpAnswer {
    const { wire, session } = this.#find(key);
    if (n > wire.state.uploads) {
      wire.state.uploads = n;
      if (interrupts) wire.interrupt();
      for (const packet of packets) session.handle(packet);
      wire.lastReply = wire.reply();
      session.save();
    } else if (n < wire.state.uploads || !wire.replies) {
      return [];
    }
    // A proxy that repeats an upload has thrown away the answer to the first.
    if (wire.lastReply) return wire.lastReply;
    session.end(lost());
    throw lost();
  }

  /** Checks a poll, and gives the function that parks its socket. */
  poll(key: string, n: number): (socket: WebSocket) => void {
    const polled = this.#find(key);
    const { wire, session } = polled;
    // A proxy that repeats a poll has thrown away the answer to the first, and those packets with it.
    if (n !== wire.state.polls + 1 || wire.parked) session.end(lost());
    if (!session.isOpen()) throw lost();
    wire.state.polls = n;
    wire.state.polledAt = this.#around.room.now();
    return (socket) => {
      this.#parked.set(socket, polled);
      wire.park(socket);
    };
  }

  /** The Worker has waited long enough. */
  timedOut(socket: WebSocket): void {
    this.#holder(socket)?.wire.answer();
  }

  /** The client dropped its poll, so what is sent from now on would reach nobody. */
  dropped(socket: WebSocket): void {
    this.#holder(socket)?.session.close(false, CLOSE_BROKEN, "");
  }

  #holder(socket: WebSocket): Polled | undefined {
    const polled = this.#parked.get(socket);
    return polled?.wire.parked === socket ? polled : undefined;
  }

  #find(key: string): Polled {
    const polled = this.#sessions.get(key);
    if (!polled) throw lost();
    return polled;
  }

  #wire(state: PollState): PollWire {
    return new PollWire(state, {
      abandoned: () => this.#sessions.get(state.key)?.session.end(lost()),
      closed: () => this.#sessions.delete(state.key),
    });
  }
}
