/** The alarm's work: expiring mail, entries and records, and finding that the room may be deleted. */
import type { Delivery } from "./delivery.ts";
import type { Member } from "./members.ts";
import type { Parts } from "./parts.ts";
import { ALARM_SPACING } from "./store.ts";

const RECORD_ALARM_SPACING_MS = 60_000;
const MAX_ALARM_MS = 366 * 86_400_000;
/** What one run does at most. A larger room takes several, one straight after the other. */
const MEMBERS_PER_RUN = 250;
const BATCHES_PER_RUN = 1000;

/** One pass over all members. If the room forgets it halfway, the next run starts it again. */
interface Round {
  after: string;
  activeAt: number;
  oldestMail: number;
}

export class Upkeep {
  readonly #room: Parts;
  readonly #delivery: Delivery;
  #round: Round | undefined;

  constructor(room: Parts, delivery: Delivery) {
    this.#room = room;
    this.#delivery = delivery;
  }

  /** Gives true when the room has stood empty for long enough to be deleted. */
  run(): boolean {
    const { store, presence, members, records, catalog, retention, quota, limits } = this.#room;
    const now = store.host.now();
    const ttl = limits.MAIL_TTL_SECONDS * 1000;
    presence.sweep(now);

    const round = this.#round ?? { after: "", activeAt: 0, oldestMail: Infinity };
    const finished =
      this.#advance(round) && records.purge() && retention.trim() && catalog.clearVacated();
    this.#round = finished ? undefined : round;
    if (!finished) {
      store.host.setAlarm(now);
      return false;
    }

    const emptyAt =
      ttl + (presence.sessions.size ? now : Math.max(round.activeAt, members.activeAt));
    const feedsDue = retention.due();
    if (emptyAt <= now && !store.state.records.count && feedsDue === Infinity) return true;
    quota.relax();
    const mailDue = Math.min(emptyAt > now ? emptyAt : Infinity, round.oldestMail + ttl);
    const next = Math.min(
      Math.max(mailDue, now + ttl * ALARM_SPACING),
      Math.max(records.due(), now + RECORD_ALARM_SPACING_MS),
      // While entries keep the room, mail may come at any time, and must not outstay its own by much.
      feedsDue < Infinity ? now + ttl : Infinity,
      Math.max(feedsDue, now + retention.ttlMs * ALARM_SPACING),
    );
    // Records that never expire need no alarm. It is set all the same, so that none means a lost one.
    store.host.setAlarm(Math.min(next, now + MAX_ALARM_MS));
    return false;
  }

  /** Says whether the round is complete. */
  #advance(round: Round): boolean {
    const members = this.#room.members.after(round.after, MEMBERS_PER_RUN);
    let batches = 0;
    for (const member of members) {
      const expired = this.#delivery.expire(member);
      batches += expired.batches;
      this.#visit(member, round);
      if (expired.more) return false;
      round.oldestMail = Math.min(
        round.oldestMail,
        this.#room.mailboxes.oldest(member)?.at ?? Infinity,
      );
      round.after = member.id;
      if (batches >= BATCHES_PER_RUN) return false;
    }
    return members.length < MEMBERS_PER_RUN;
  }

  #visit(member: Member, round: Round): void {
    const { presence, members, store } = this.#room;
    const reader = presence.sessions.get(member.id);
    if (reader) this.#delivery.pump(reader);
    // A crash drops sockets without a word, at a time unknown, so the wait then starts afresh.
    else if (member.online) members.save(member, { online: false, activeAt: store.host.now() });
    round.activeAt = Math.max(round.activeAt, member.seen, member.activeAt);
  }
}
