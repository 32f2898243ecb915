/** Members coming and going: who may have an id, and what the others are told. */
import { tooLarge } from "../../protocol/batch.ts";
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { PeerEntry, Welcome } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { type Cursor, judge, NO_READERS, type Verdict } from "../log/cursor.ts";
import type { Sender } from "../log/rows.ts";
import type { Rights } from "../shared/rights.ts";
import type { Limits } from "../shared/settings.ts";
import { BATCH_BYTES } from "../shared/sizes.ts";
import { type Mailboxes, numberingOf } from "./mailboxes.ts";
import type { MemberRegistry } from "./member-registry.ts";
import type { Member, Membership, Participant } from "./participant.ts";
import { entryOf, type Presence } from "./presence.ts";
import type { RoomDatabase } from "./tables.ts";

/** What a client asks for. `since` is from an earlier welcome. Without a cursor no mail is sent. */
export interface Claim
  extends Pick<Membership, "id" | "user" | "client" | "attempt" | "meta" | "lease"> {
  since?: number | undefined;
  cursor?: Cursor | undefined;
}

/** What else in the room follows a member. */
export interface Observer {
  /** It is about to be welcomed, or has been given other rights. */
  admitted(member: Membership, rights: Rights): void;
  rightsChanged(session: Member): void;
  moved(type: "member.joined" | "member.left", member: Sender): void;
  /** Each message may be refused by itself. */
  refusesApart(): boolean;
}

const replaced = (): SignalboxError =>
  new SignalboxError("replaced", "A newer connection has this id. Give each client its own");

export const roomFull = ({ MAX_MEMBERS }: Limits): SignalboxError =>
  new SignalboxError(
    "room_full",
    `The room has ${MAX_MEMBERS} members (MAX_MEMBERS). Try again later`,
  );

export class Joining {
  readonly #db: RoomDatabase;
  readonly #members: MemberRegistry;
  readonly #mailboxes: Mailboxes;
  readonly #presence: Presence;
  readonly #observer: Observer;
  readonly #limits: Limits;

  constructor(
    db: RoomDatabase,
    members: MemberRegistry,
    mailboxes: Mailboxes,
    presence: Presence,
    observer: Observer,
    limits: Limits,
  ) {
    this.#observer = observer;
    this.#db = db;
    this.#members = members;
    this.#mailboxes = mailboxes;
    this.#presence = presence;
    this.#limits = limits;
  }

  /** Takes back a session that has outlived hibernation. */
  restore(session: Member): void {
    this.#presence.online.set(session.member.id, session);
    this.#mailboxes.blocked.restore(session);
  }

  /** Gives the session its id, and welcomes it. Gives the verdict on its cursor. */
  join(participant: Participant, claim: Claim, greeting?: Partial<Welcome>): Verdict {
    const presence = this.#presence;
    const { cursor, ...asked } = claim;
    this.#checkMeta(claim.meta);
    const member: Membership = { ...asked, since: this.#seniority(claim) };
    presence.sweep();
    const holder = presence.online.get(claim.id);
    if (holder?.member.client === claim.client && holder.member.attempt > claim.attempt) {
      throw new SignalboxError("session_lost", "This client has made a later connection");
    }
    if (!holder && presence.online.size >= this.#limits.MAX_MEMBERS) throw roomFull(this.#limits);

    this.#observer.admitted(member, participant.rights);
    const { epoch, verdict } = this.#enrol(member, cursor, participant.rights);
    if (holder?.member.user !== member.user && holder)
      this.#observer.moved("member.left", holder.member);
    if (!holder || holder.member.user !== member.user)
      this.#observer.moved("member.joined", member);
    const session = Object.assign(participant, { member });
    presence.online.set(member.id, session);
    const reconnected = new SignalboxError("session_lost", "This client has reconnected");
    holder?.end(holder.member.client === claim.client ? reconnected : replaced());
    session.save();
    if (cursor) this.#mailboxes.follow(session, verdict.after);
    session.tell([{ ...this.#welcome(session, epoch, verdict), ...greeting }]);
    // It may have ended by now, if its token expired on the way in.
    if (session.isOpen()) this.#announce(session);
    return verdict;
  }

  /** `clean` says that the client meant to go. Otherwise the others wait a little for it. */
  leave(session: Member, clean: boolean): void {
    const presence = this.#presence;
    const { id, meta } = session.member;
    this.#mailboxes.blocked.forget(session);
    if (presence.online.get(id) !== session) return;
    const lastSeen = clean ? this.#db.host.now() : session.seenAt();
    const grace = clean ? 0 : presence.grace(session);
    presence.online.delete(id);
    // The others come first, so that they are told even if storage fails.
    presence.changes.post(session, { type: "left", id, lastSeen, grace });
    const record = this.#members.find(id);
    if (record) this.#members.save(record, { online: false, seen: lastSeen, meta });
    if (record && clean) this.#members.trim(record);
    this.#observer.moved("member.left", session.member);
  }

  setRights(session: Member, rights: Rights): void {
    Object.assign(session.rights, rights);
    session.save();
    this.#observer.rightsChanged(session);
    this.#observer.admitted(session.member, rights);
  }

  setMeta(session: Member, meta: Bytes | undefined): void {
    this.#checkMeta(meta);
    // A copy, because an attachment would take the whole packet that a view points into.
    session.member.meta = meta?.slice();
    session.save();
    this.#announce(session, true);
  }

  /** Everyone who is here, then everyone who has been. */
  attendance(): (PeerEntry & { online: boolean })[] {
    const { online } = this.#presence;
    this.#presence.sweep();
    const absent = this.#members.all().filter(({ id, client }) => client && !online.has(id));
    return [
      ...[...online.values()].map((session) => ({
        ...entryOf(session, session.seenAt()),
        online: true,
      })),
      ...absent.map(({ id, user, meta, seen }) => ({
        id,
        user,
        meta,
        lastSeen: seen,
        online: false,
      })),
    ];
  }

  #announce(session: Member, update?: true): void {
    const change = { type: "here", update, ...entryOf(session, session.seenAt()) } as const;
    this.#presence.changes.post(session, change);
  }

  /** When this client first joined. One that was offline when another took its id learns of it here. */
  #seniority({ id, client, since = 0, cursor }: Claim): number {
    const record = this.#members.find(id);
    const latest = this.#presence.online.get(id)?.member ?? record;
    if (latest?.client === client) return latest.since;
    const asNewcomer = Math.max(this.#db.host.now(), (latest?.since ?? 0) + 1);
    if (cursor?.epoch === undefined) return asNewcomer;
    // Where neither says when it joined, one that has been in this very mailbox came first.
    const tied = latest?.since === since && record?.head.epoch === cursor.epoch;
    if (latest?.client && (latest.since > since || tied)) throw replaced();
    return Math.min(since, asNewcomer);
  }

  /** Finds or makes the member's mailbox, judges its cursor, and stores what has changed. */
  #enrol(
    member: Membership,
    cursor: Cursor | undefined,
    { sub }: Rights,
  ): { epoch: string; verdict: Verdict } {
    const known = this.#members.find(member.id);
    const mailbox = known
      ? numberingOf(known)
      : { epoch: randomId(), last: 0, floor: 0, readership: NO_READERS };
    const { epoch, readership } = mailbox;
    // A client that was welcomed after all whom the room knows of has outlived a restore.
    if (known?.client && cursor?.epoch !== undefined && member.since > known.since) {
      mailbox.readership = { ...readership, offeredUpTo: 0 };
    }
    const verdict = cursor
      ? judge(cursor, mailbox)
      : { after: 0, handled: 0, reset: false, endsEpoch: false, readership };
    if (!known && cursor?.transient && !verdict.reset) {
      member.unstoredEpoch = epoch;
      return { epoch, verdict };
    }
    const { client, since, user, meta } = member;
    const arrival = { client, since, user, sub, meta, online: true, seen: this.#db.host.now() };
    // A join that failed halfway has left this client in the record, with another time.
    const reconnects = known?.online && known.client === client && known.since === since;
    return this.#db.transaction(() => {
      const record = known ?? this.#members.add(member.id, epoch);
      this.#mailboxes.applyCursor(record, verdict, reconnects ? undefined : arrival);
      return { epoch: record.head.epoch, verdict };
    });
  }

  #checkMeta(meta: Bytes | undefined): void {
    if (!meta) return;
    const limit = this.#limits.MAX_META_BYTES;
    if (meta.length > limit) throw tooLarge("meta", meta.length, limit);
    this.#db.meter.json(4 * meta.length);
    // It must also fit into the answer about presence, or one member could break that for all.
    encodeValue([{ meta: { toJSON: () => decodeValue(meta) } }]);
  }

  #welcome(session: Member, life: string, { after, reset }: Verdict): Welcome {
    const { MAX_MESSAGE_BYTES, MAX_META_BYTES, MAX_MAILBOX_BYTES, MAX_ROOM_BYTES } = this.#limits;
    const smallest = Math.min(MAX_MAILBOX_BYTES, MAX_ROOM_BYTES, this.#limits.MAX_FEED_BYTES);
    const batch = Math.ceil(Math.min(BATCH_BYTES, smallest / 32));
    const { id, user, since } = session.member;
    const { expires, readOnly } = session.rights;
    const frames = this.#limits.SOCKET_FRAMES_PER_SECOND;
    const apart = this.#observer.refusesApart() || undefined;
    const now = this.#db.host.now();
    return {
      type: "welcome",
      id,
      user,
      readOnly,
      expiresIn: expires && expires - now,
      now,
      since,
      life,
      after,
      reset,
      peers: this.#presence.snapshot(session),
      due: this.#presence.due(),
      limits: { message: MAX_MESSAGE_BYTES, meta: MAX_META_BYTES, batch, frames, apart },
    };
  }
}
