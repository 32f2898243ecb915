/** The sessions of one room: it finds each by its socket, and finds them all again after hibernation. */
import { SignalboxError } from "../../protocol/errors.ts";
import { CLOSE_BROKEN } from "../../protocol/frames.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import { roomFull } from "../room/joining.ts";
import { revoked } from "../room/revocations.ts";
import type { RoomParts } from "../room/room.ts";
import { type AccessSettings, accessChanged, stillAdmits } from "../shared/access-settings.ts";
import { closeQuietly } from "../shared/sockets.ts";
import { type Attachment, readAttachment } from "./attachment.ts";
import { Callers } from "./budget.ts";
import type { AnyTicket, Dialect } from "./dialect.ts";
import { Memory } from "./memory.ts";
import type { PollAttachment } from "./poll-transport.ts";
import { Polling } from "./polling.ts";
import { Session, type Surroundings } from "./session.ts";
import { type Platform, socketTransport, type Transport } from "./transport.ts";
import { Uploads } from "./uploads.ts";

export class Connections {
  readonly room: RoomParts;
  readonly sockets = new Map<WebSocket, Session>();
  readonly polling: Polling;
  readonly callers: Callers;
  readonly #platform: Platform;
  readonly #around: Surroundings;

  constructor(
    room: RoomParts,
    platform: Platform,
    dialectNamed: (name: string) => Dialect,
    access: AccessSettings,
  ) {
    const memory = new Memory(platform, room.now);
    this.room = room;
    this.#platform = platform;
    this.#around = { room, memory, uploads: new Uploads(memory, room.now), dialectNamed };
    this.polling = new Polling(this.#around);
    this.callers = new Callers(room.meter, room.now);
    for (const socket of platform.getWebSockets()) this.#restore(socket);
    for (const session of this.#all())
      if (!stillAdmits(access, session.rights)) session.end(accessChanged());
    // Those who were waiting for their turn, or have been restored from an earlier version.
    for (const session of this.#all()) session.resume();
  }

  /** Throws a refusal, or gives the function that takes the socket once it is accepted. */
  admit(ticket: AnyTicket): (socket: WebSocket) => void {
    const { MAX_MEMBERS } = this.room.limits;
    // Members are counted as they take an id, which some do only later. So sockets have a bound too.
    const guest = this.#around.dialectNamed(ticket.dialect).serves === "guests";
    this.#makeWay(guest ? MAX_MEMBERS : 2 * MAX_MEMBERS, guest);
    return (socket) => {
      const session = Session.open(this.#around, this.#transportOf(socket), ticket);
      if (session.isOpen()) this.sockets.set(socket, session);
    };
  }

  transports(): Statistics["transports"] {
    return { websocket: this.sockets.size, http: this.polling.sessions().length };
  }

  /** Ends every session in such a way that its client comes back. */
  dismissAll(): void {
    const reason = new SignalboxError("session_lost", "The room was deleted. Reconnect");
    for (const session of this.#all()) session.end(reason);
  }

  /** Ends every session that has this user, or was admitted with this `sub`. */
  revoke(user: string): void {
    for (const session of this.#all()) {
      const { member, rights } = session;
      // Version 0.2 did not note the `sub`, but a name as id had to be that.
      const sub = rights.sub ?? (rights.expires && member?.id);
      if (member?.user === user || sub === user) session.end(revoked());
    }
  }

  #all(): Session[] {
    return [...this.sockets.values(), ...this.polling.sessions()];
  }

  #restore(socket: WebSocket): void {
    const stored: Attachment | null = socket.deserializeAttachment();
    if (!stored) return;
    const attachment = readAttachment(stored);
    if (!attachment) closeQuietly(socket, CLOSE_BROKEN, "session_lost: The server was updated");
    else if ("poll" in attachment) this.polling.restore(socket, attachment as PollAttachment);
    else this.sockets.set(socket, new Session(this.#around, this.#transportOf(socket), attachment));
  }

  /** The platform never reports a dead socket, so at the limit the longest silent one gives way. */
  #makeWay(limit: number, mustHaveLapsed: boolean): void {
    if (this.sockets.size < limit) return;
    let first: Session | undefined;
    this.room.meter.items(4 * limit);
    for (const session of this.sockets.values()) {
      // Asking ends those whose tokens have expired.
      if (session.isOpen() && session.lapsesAt() < (first?.lapsesAt() ?? Infinity)) first = session;
    }
    if (this.sockets.size < limit) return;
    if (!first || (mustHaveLapsed && first.lapsesAt() > this.room.now()))
      throw roomFull(this.room.limits);
    first.end(
      new SignalboxError("session_lost", "This socket was silent in a full room. Reconnect"),
    );
  }

  #transportOf(socket: WebSocket): Transport {
    return socketTransport(this.#platform, socket, () => this.sockets.delete(socket));
  }
}
