/** Members coming and going: who may have an id, and what the others are told. */
import { tooLarge } from "../../protocol/batch.ts";
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Welcome } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { BATCH_BYTES } from "../shared/sizes.ts";
import { type Cursor, judge, NO_READERS, type Numbering, type Verdict } from "./cursor.ts";
import type { Delivery } from "./delivery.ts";
import type { Parts } from "./parts.ts";
import { entryOf } from "./presence.ts";
import type { MemberSession, Seat, Seated } from "./seat.ts";

/** What a client asks for. `since` is from an earlier welcome. Without a cursor no mail is sent. */
export interface Claim extends Pick<Seat, "id" | "user" | "client" | "attempt" | "meta" | "lease"> {
  since?: number | undefined;
  cursor?: Cursor | undefined;
}

const replaced = (): SignalboxError =>
  new SignalboxError("replaced", "A newer connection has this id. Give each client its own");

export class Seating {
  readonly #room: Parts;
  readonly #delivery: Delivery;

  constructor(room: Parts, delivery: Delivery) {
    this.#room = room;
    this.#delivery = delivery;
  }

  /** Takes back a session that outlived hibernation. */
  restore(session: Seated): void {
    this.#room.presence.sessions.set(session.seat.id, session);
    this.#room.waiting.restore(session);
  }

  /** Seats the session and welcomes it. With a cursor, its mail follows. */
  join(session: MemberSession, claim: Claim): void {
    const { presence, store } = this.#room;
    const { cursor, ...asked } = claim;
    this.#checkMeta(claim.meta);
    const seat: Seat = { ...asked, since: this.#seniority(claim) };
    presence.sweep(store.host.now());
    const holder = presence.sessions.get(claim.id);
    this.#checkVacancy(seat, holder);

    const { life, verdict } = this.#enrol(seat, cursor);
    if (holder) this.#unseat(holder, seat.client);
    const seated = Object.assign(session, { seat: { ...seat, sent: cursor && verdict.after } });
    presence.sessions.set(seat.id, seated);
    seated.save();
    seated.tell(this.#welcome(seated, life, verdict));
    this.#delivery.pump(seated);
    // The session may have ended by now, if its token expired on the way in.
    if (seated.isOpen()) presence.tellOthers(seated, { type: "here", ...entryOf(seated) });
  }

  /** `clean` says that the client meant to go. Otherwise the others wait a little for it. */
  leave(session: Seated, clean: boolean): void {
    const { presence, waiting, members, roll, store } = this.#room;
    const { id, meta } = session.seat;
    if (presence.sessions.get(id) !== session) return;
    const now = store.host.now();
    const lastSeen = clean ? now : session.seenAt();
    const grace = clean ? 0 : presence.grace(session, now);
    presence.sessions.delete(id);
    waiting.forget(session);
    // The others come first, so that they are told even if storage fails.
    presence.tellOthers(session, { type: "left", id, lastSeen, grace });
    const member = members.find(id);
    if (!member) return;
    members.save(member, { online: false, seen: lastSeen, meta });
    if (clean) roll.trim(member);
  }

  setMeta(session: Seated, meta: Bytes | undefined): void {
    this.#checkMeta(meta);
    // A copy, because an attachment would take the whole packet that a view points into.
    session.seat.meta = meta?.slice();
    session.save();
    this.#room.presence.tellOthers(session, { type: "here", update: true, ...entryOf(session) });
  }

  /** When this client first joined. One that was offline when another took its id learns of it here. */
  #seniority({ id, client, since = 0, cursor }: Claim): number {
    const { members, presence, store } = this.#room;
    const member = members.find(id);
    const latest = presence.sessions.get(id)?.seat ?? member;
    if (latest?.client === client) return latest.since;
    const asNewcomer = Math.max(store.host.now(), (latest?.since ?? 0) + 1);
    if (cursor?.life === undefined) return asNewcomer;
    if (latest?.client && (latest.since > since || member?.life === cursor.life)) throw replaced();
    return Math.min(since, asNewcomer);
  }

  #checkVacancy({ client, attempt }: Seat, holder: Seated | undefined): void {
    const { presence, limits } = this.#room;
    if (holder?.seat.client === client && holder.seat.attempt > attempt) {
      throw new SignalboxError("session_lost", "This client has made a later connection");
    }
    if (!holder && presence.sessions.size >= limits.MAX_MEMBERS) {
      const message = `The room has ${limits.MAX_MEMBERS} members (MAX_MEMBERS). Try again later`;
      throw new SignalboxError("room_full", message);
    }
  }

  /** Finds or makes the mailbox behind a seat, judges its cursor, and stores what has changed. */
  #enrol(seat: Seat, cursor: Cursor | undefined): { life: string; verdict: Verdict } {
    const { members, mailboxes, roll, store } = this.#room;
    const member = members.find(seat.id);
    const mailbox: Numbering = member
      ? mailboxes.numbering(member)
      : { life: randomId(), last: 0, floor: 0, readership: NO_READERS };
    const { life, readership } = mailbox;
    const verdict = cursor
      ? judge(cursor, mailbox)
      : { after: 0, handled: 0, reset: false, readership };

    const { client, since, user, meta } = seat;
    const arrival = { client, since, user, meta, online: true, seen: store.host.now() };
    if (member) {
      const reconnects = member.online && member.client === client;
      this.#delivery.obey(member, verdict, reconnects ? undefined : arrival);
    } else if (cursor?.transient && !verdict.reset) {
      seat.unstoredLife = life;
    } else {
      roll.add(seat.id, { ...arrival, life, readership: verdict.readership });
    }
    return { life, verdict };
  }

  #checkMeta(meta: Bytes | undefined): void {
    if (!meta) return;
    const limit = this.#room.limits.MAX_META_BYTES;
    if (meta.length > limit) throw tooLarge("meta", meta.length, limit);
    // It must also fit into the answer about presence, or one member could break that for all.
    encodeValue([{ meta: { toJSON: () => decodeValue(meta) } }]);
  }

  #unseat(holder: Seated, newClient: string): void {
    this.#room.presence.sessions.delete(holder.seat.id);
    this.#room.waiting.forget(holder);
    const reconnected = new SignalboxError("session_lost", "This client has reconnected");
    holder.end(holder.seat.client === newClient ? reconnected : replaced());
  }

  #welcome(session: Seated, life: string, { after, reset }: Verdict): Welcome {
    const { limits, presence, store } = this.#room;
    const { MAX_MESSAGE_BYTES, MAX_META_BYTES, MAX_MAILBOX_BYTES, MAX_ROOM_BYTES } = limits;
    const smallest = Math.min(MAX_MAILBOX_BYTES, MAX_ROOM_BYTES, limits.MAX_FEED_BYTES);
    const batch = Math.ceil(Math.min(BATCH_BYTES, smallest / 32));
    return {
      type: "welcome",
      id: session.seat.id,
      user: session.seat.user,
      readOnly: session.readOnly,
      now: store.host.now(),
      since: session.seat.since,
      life,
      after,
      reset,
      peers: presence.snapshot(session, store.host.now()),
      due: presence.due(store.host.now()),
      limits: { message: MAX_MESSAGE_BYTES, meta: MAX_META_BYTES, batch },
    };
  }
}
