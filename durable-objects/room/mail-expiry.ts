/** The alarm's pass over all members: it expires their mail, and finds out whether the room stands empty. */
import type { Mailboxes } from "./mailboxes.ts";
import type { MemberRegistry } from "./member-registry.ts";
import type { Events } from "./notify/events.ts";
import type { Presence } from "./presence.ts";
import { ALARM_SPACING, type Outlook, type Task } from "./scheduler.ts";
import type { RoomDatabase } from "./tables.ts";

const MEMBERS_AT_ONCE = 100;

/** If the room forgets it halfway, the next alarm starts it again. */
interface Pass {
  after: string;
  activeAt: number;
  oldestMail: number;
}

/** It is due at least once in each time to live, so new mail never has to set the alarm. */
export function mailExpiry(
  db: RoomDatabase,
  members: MemberRegistry,
  mailboxes: Mailboxes,
  presence: Presence,
  events: Events,
): Task {
  const { ttlMs } = members.logs;
  let unfinished: Pass | undefined;

  /** Says whether the pass is complete. */
  function advance(pass: Pass): boolean {
    const isSpent = db.meter.startSlice();
    const records = members.after(pass.after, MEMBERS_AT_ONCE);
    for (const record of records) {
      if (isSpent() || !mailboxes.expire(record.id)) return false;
      // A crash drops sockets without a word, at a time unknown, so the wait then starts afresh.
      if (record.online && !presence.online.has(record.id)) {
        members.save(record, { online: false, activeAt: db.host.now() });
        events.moved("member.left", record);
      }
      const { oldestAt, lastAt } = record.log.head;
      pass.activeAt = Math.max(pass.activeAt, record.seen, record.activeAt, lastAt);
      pass.oldestMail = Math.min(pass.oldestMail, oldestAt ?? Infinity);
      pass.after = record.id;
    }
    return records.length < MEMBERS_AT_ONCE;
  }

  return (): Outlook => {
    const now = db.host.now();
    const { due: planned = 0, vacated } = db.state.mail;
    presence.sweep();
    if (vacated.length && !members.logs.clearVacated()) return { due: now, keepsRoom: true };
    // Other work has rung the alarm.
    if (now < planned && planned <= now + ttlMs) return { due: planned, keepsRoom: true };
    const pass = unfinished ?? { after: "", activeAt: 0, oldestMail: Infinity };
    unfinished = advance(pass) ? undefined : pass;
    if (unfinished) return { due: now, keepsRoom: true };

    const activeAt = presence.online.size ? now : Math.max(pass.activeAt, members.activeAt);
    const keepsRoom = activeAt + ttlMs > now;
    const soonest = Math.min(keepsRoom ? activeAt : now, pass.oldestMail, now) + ttlMs;
    const due = Math.max(soonest, now + ttlMs * ALARM_SPACING);
    db.transaction(() => {
      mailboxes.quota.relax();
      // A room with no members has nothing to spare itself.
      if (db.state.mail.logs) db.field("mail").update({ due });
    });
    return { due, keepsRoom };
  };
}
