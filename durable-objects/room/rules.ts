/** The operations of a room. They know no socket and no dialect, and are handed the time. */
import { tooLarge } from "../../protocol/batch.ts";
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { PeerEntry, Welcome } from "../../protocol/frames.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import type { Limits } from "../settings.ts";
import { BATCH_BYTES, type Batch } from "./batches.ts";
import { type Cursor, Delivery } from "./delivery.ts";
import { Groups } from "./groups.ts";
import { type Mail, Mailboxes } from "./mailboxes.ts";
import { type Member, Members } from "./members.ts";
import { entryOf, Presence } from "./presence.ts";
import { Records } from "./records.ts";
import type { Seat, Seated, Session } from "./session.ts";
import { type Host, Store } from "./store.ts";

/** Alarms are at least this part of the time to live apart. Reading expires mail on the dot. */
const ALARM_SPACING = 0.01;
const RECORD_ALARM_SPACING_MS = 60_000;

const replaced = (): SignalboxError =>
  new SignalboxError("replaced", "A newer connection has this id. Give each client its own");

export class RoomRules {
  readonly limits: Limits;
  readonly presence = new Presence();
  readonly delivery: Delivery;
  readonly groups: Groups;
  readonly records: Records;
  readonly #host: Host;
  readonly #members: Members;
  readonly #mailboxes: Mailboxes;

  constructor(host: Host, limits: Limits) {
    const store = new Store(host, limits.MAIL_TTL_SECONDS * 1000);
    this.limits = limits;
    this.#host = host;
    this.#members = new Members(store, limits.MAX_MEMBERS);
    this.#mailboxes = new Mailboxes(store, this.#members, limits);
    this.delivery = new Delivery(this.#members, this.#mailboxes, this.presence, () => host.now());
    this.groups = new Groups(limits.MAX_MEMBERS);
    this.records = new Records(store, () => host.now(), limits.MAX_ROOM_BYTES);
  }

  now(): number {
    return this.#host.now();
  }

  /** Takes back a session that outlived hibernation. */
  restore(session: Seated): void {
    this.presence.sessions.set(session.seat.id, session);
    if (session.seat.blocked) this.delivery.awaitSpace(session);
  }

  /** Seats the session and welcomes it. With a cursor, its mail follows. */
  join(session: Session, seat: Seat, cursor?: Cursor): void {
    const now = this.now();
    this.#checkMeta(seat.meta);
    this.presence.sweep(now);
    const holder = this.presence.sessions.get(seat.id);
    this.#checkEntry(seat, holder, cursor);

    const { member, after, reset } = this.#enrol(seat, cursor);
    if (holder) this.#unseat(holder, seat.client);
    const seated = Object.assign(session, { seat: { ...seat, sent: cursor && after } });
    this.presence.sessions.set(seat.id, seated);
    seated.save();
    seated.tell(this.#welcome(seated, member, { after, reset }));
    this.delivery.pump(seated);
    // The session may have ended by now, if its token expired on the way in.
    if (seated.isOpen()) this.presence.tellOthers(seated, { type: "here", ...entryOf(seated) });
  }

  /** `clean` says that the client meant to go. Otherwise the others wait a little for it. */
  leave(session: Seated, clean: boolean): void {
    const { id, meta } = session.seat;
    if (this.presence.sessions.get(id) !== session) return;
    const now = this.now();
    const lastSeen = clean ? now : session.seenAt();
    const grace = clean ? 0 : this.presence.grace(session, now);
    this.presence.sessions.delete(id);
    this.delivery.forget(session);
    const member = this.#members.find(id);
    if (member) this.#members.save(member, { online: false, seen: lastSeen, meta });
    this.presence.tellOthers(session, { type: "left", id, lastSeen, grace });
  }

  setMeta(session: Seated, meta: Bytes | undefined): void {
    this.#checkMeta(meta);
    // A copy, because an attachment would take the whole packet that a view points into.
    session.seat.meta = meta?.slice();
    session.save();
    this.presence.tellOthers(session, { type: "here", update: true, ...entryOf(session) });
  }

  /** To one member, or to all the others. It touches no storage. */
  sendLive(sender: Seated, to: string | undefined, batch: Batch): void {
    const event = { type: "live", from: sender.seat.id, batch: batch.bytes } as const;
    if (to === undefined) this.presence.tellOthers(sender, event);
    else this.presence.sessions.get(to)?.tell(event);
  }

  /**
   * Reads mail without a session. Everything up to the cursor counts as handled. After a reset
   * there is no mail until the reader has come back with 0, which shows that it knows.
   */
  read(id: string, cursor: number, maxBytes: number): { mail: Mail[]; reset: boolean } {
    const member = this.#members.find(id);
    if (!member) return { mail: [], reset: cursor > 0 };
    const start = this.delivery.resume(member, { after: cursor });
    const stale = cursor && start.stale;
    const reader = member.reader || !start.reset;
    if (member.reader !== reader || member.stale !== stale)
      this.#members.save(member, { reader, stale });
    return { mail: start.reset ? [] : this.delivery.peek(member, maxBytes), reset: start.reset };
  }

  /**
   * Starts mail for a seated reader that cannot move its cursor back. A cursor from another life
   * becomes the base that the reader's numbers count on from, which this returns.
   */
  rebase(session: Seated, cursor: number): number {
    const member = this.#member(session.seat.id);
    const known = cursor >= member.stale ? member.stale : 0;
    const { after, reset } = this.delivery.resume(
      { ...member, stale: 0 },
      { after: cursor - known },
    );
    const base = reset ? cursor : known;
    if (member.stale !== base || !member.reader)
      this.#members.save(member, { stale: base, reader: true });
    session.seat.sent = after;
    return base;
  }

  /** Everyone who is here, then everyone who has been. */
  roll(): (PeerEntry & { online: boolean })[] {
    this.presence.sweep(this.now());
    const { sessions } = this.presence;
    const absent = this.#members.joined().filter(({ id }) => !sessions.has(id));
    return [
      ...[...sessions.values()].map((session) => ({ ...entryOf(session), online: true })),
      ...absent.map(({ id, meta, seen }) => ({ id, meta, lastSeen: seen, online: false })),
    ];
  }

  /** The alarm's work. Gives true when the room has stood empty for long enough to be deleted. */
  tidy(): boolean {
    const now = this.now();
    const ttl = this.limits.MAIL_TTL_SECONDS * 1000;
    this.presence.sweep(now);

    // A crash drops sockets without a word, at a time unknown, so the wait then starts afresh.
    const dropped = this.#members
      .markedOnline()
      .filter(({ id }) => !this.presence.sessions.has(id));
    for (const member of dropped) this.#members.save(member, { online: false });
    const occupied = this.presence.sessions.size > 0 || dropped.length > 0;
    const emptyAt = (occupied ? now : this.#members.lastActive()) + ttl;
    const records = this.records.purge();
    if (emptyAt <= now && !records.bytes) return true;

    let next = emptyAt > now ? emptyAt : Infinity;
    for (const member of this.#members.withMail()) {
      this.delivery.expire(member);
      next = Math.min(next, (this.#mailboxes.oldest(member)?.at ?? now) + ttl);
    }
    next = Math.min(
      Math.max(next, now + ttl * ALARM_SPACING),
      Math.max(records.due, now + RECORD_ALARM_SPACING_MS),
    );
    // Records that never expire need no alarm.
    if (next < Infinity) this.#host.setAlarm(next);
    return false;
  }

  statistics(): Omit<Statistics, "transports"> {
    const roll = this.roll();
    for (const member of this.#members.withMail()) this.delivery.expire(member);
    return {
      members: { online: this.presence.sessions.size, remembered: roll.length },
      mail: this.#mailboxes.totals(),
      records: this.records.measure(),
    };
  }

  #checkEntry(seat: Seat, holder: Seated | undefined, cursor: Cursor | undefined): void {
    const member = this.#members.find(seat.id);
    // A client that was offline when another took its id learns of it on its return.
    if (member && member.life === cursor?.life && member.client !== seat.client) throw replaced();
    if (holder?.seat.client === seat.client && holder.seat.attempt > seat.attempt) {
      throw new SignalboxError("session_lost", "This client has made a later connection");
    }
    if (!holder && this.presence.sessions.size >= this.limits.MAX_MEMBERS) {
      const message = `The room has ${this.limits.MAX_MEMBERS} members (MAX_MEMBERS). Try again later`;
      throw new SignalboxError("room_full", message);
    }
  }

  /** Finds the member behind a seat, judges its cursor, and stores what has changed. */
  #enrol(
    seat: Seat,
    cursor: Cursor | undefined,
  ): { member: Member; after: number; reset: boolean } {
    const unrecorded = seat.transient && !this.#members.find(seat.id);
    const member = unrecorded
      ? this.#members.draft(seat.id, this.now(), seat)
      : this.#member(seat.id);
    // A transient member that has read nothing may find a mailbox that was made while it was away.
    const unread = cursor?.life === seat.client && !cursor.after;
    const { after, reset, stale } = this.delivery.resume(member, (!unread && cursor) || {});
    // After a reset, only an acknowledgement shows that the reader has let go of its old cursor.
    const reader = (member.reader && !unrecorded) || (cursor !== undefined && !reset);
    const known =
      member.client === seat.client && member.stale === stale && member.reader === reader;
    if (!member.online || !known) {
      const { client, meta } = seat;
      this.#members.save(member, { client, meta, stale, reader, online: true, seen: this.now() });
    }
    return { member, after, reset };
  }

  #checkMeta(meta: Bytes | undefined): void {
    if (!meta) return;
    const limit = this.limits.MAX_META_BYTES;
    if (meta.length > limit) throw tooLarge("meta", meta.length, limit);
    // It must also fit into the answer about presence, or one member could break that for all.
    encodeValue([{ meta: decodeValue(meta) }]);
  }

  #member(id: string): Member {
    const known = this.#members.find(id);
    if (known) return known;
    // Mail for absent ids may use up the room's memory, but must never keep anybody out.
    this.#members.makeRoom();
    return this.#members.draft(id, this.now());
  }

  #unseat(holder: Seated, newClient: string): void {
    this.presence.sessions.delete(holder.seat.id);
    this.delivery.forget(holder);
    const reconnected = new SignalboxError("session_lost", "This client has reconnected");
    holder.end(holder.seat.client === newClient ? reconnected : replaced());
  }

  #welcome(session: Seated, member: Member, start: { after: number; reset: boolean }): Welcome {
    const { MAX_MESSAGE_BYTES, MAX_META_BYTES, MAX_MAILBOX_BYTES, MAX_ROOM_BYTES } = this.limits;
    const batch = Math.ceil(Math.min(BATCH_BYTES, MAX_MAILBOX_BYTES / 32, MAX_ROOM_BYTES / 32));
    return {
      type: "welcome",
      id: member.id,
      life: member.life,
      ...start,
      peers: this.presence.snapshot(session),
      due: this.presence.due(this.now()),
      limits: { message: MAX_MESSAGE_BYTES, meta: MAX_META_BYTES, batch },
    };
  }
}
