/** The sessions of one room that run over plain HTTP. */
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { type Hello, type HttpAnswer, LEASE_MS } from "../../protocol/frames.ts";
import type { Sender } from "../log/rows.ts";
import { newSessionKey } from "../shared/session-keys.ts";
import type { AnyTicket } from "./dialect.ts";
import { type PollAttachment, type PollState, PollTransport } from "./poll-transport.ts";
import { Session, type Surroundings } from "./session.ts";

export type Opener = Sender & Pick<Hello, "features">;

interface Polled {
  transport: PollTransport;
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
    const transport = this.#transport(attachment.poll);
    const polled = { transport, session: new Session(this.#around, transport, attachment) };
    this.#sessions.set(attachment.poll.key, polled);
    this.#parked.set(socket, polled);
    transport.park(socket, attachment);
  }

  /** A refusal is among the packets, as it would be on a socket. */
  open(ticket: AnyTicket, member: Opener): { session: string; packets: Uint8Array[] } {
    const key = newSessionKey(member);
    const answers = member.features?.includes("replies") ? 0 : undefined;
    const transport = this.#transport({
      key,
      polls: 0,
      uploads: 0,
      polledAt: this.#around.room.now(),
      answers,
    });
    const session = Session.open(this.#around, transport, ticket);
    if (session.isOpen()) this.#sessions.set(key, { transport, session });
    // The welcome alone, so that a backlog cannot make the join itself time out.
    return { session: key, packets: transport.take(0) };
  }

  /** An upload that `interrupts` leaves what there is to say to the poll, which that ends. */
  upload(key: string, n: number, packets: Bytes[], interrupts = false): HttpAnswer {
    const { transport, session } = this.#find(key);
    if (n > transport.state.uploads) {
      transport.state.uploads = n;
      if (interrupts) transport.interrupt();
      for (const packet of packets) session.receive(packet);
      transport.lastReply = transport.reply();
      session.save();
    } else if (n < transport.state.uploads || !transport.replies) {
      return [];
    }
    // A proxy that repeats an upload has thrown away the answer to the first.
    if (transport.lastReply) return transport.lastReply;
    session.end(lost());
    throw lost();
  }

  /** Checks a poll, and gives the function that parks its socket. */
  poll(key: string, n: number): (socket: WebSocket) => void {
    const polled = this.#find(key);
    const { transport, session } = polled;
    // A proxy that repeats a poll has thrown away the answer to the first, and those packets with it.
    if (n !== transport.state.polls + 1 || transport.parked) session.end(lost());
    if (!session.isOpen()) throw lost();
    transport.state.polls = n;
    transport.state.polledAt = this.#around.room.now();
    return (socket) => {
      this.#parked.set(socket, polled);
      transport.park(socket);
    };
  }

  /** The Worker has waited long enough. */
  timedOut(socket: WebSocket): void {
    this.#holder(socket)?.transport.answer();
  }

  /** The client dropped its poll, so what is sent from now on would reach nobody. */
  dropped(socket: WebSocket): void {
    this.#holder(socket)?.session.closed(false);
  }

  #holder(socket: WebSocket): Polled | undefined {
    const polled = this.#parked.get(socket);
    return polled?.transport.parked === socket ? polled : undefined;
  }

  #find(key: string): Polled {
    const polled = this.#sessions.get(key);
    if (!polled) throw lost();
    return polled;
  }

  #transport(state: PollState): PollTransport {
    return new PollTransport(state, {
      leaseMs: LEASE_MS * this.#around.room.timeScale,
      abandoned: () => this.#sessions.get(state.key)?.session.end(lost()),
      closed: () => this.#sessions.delete(state.key),
    });
  }
}
