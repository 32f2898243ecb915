/** What a room is made of. It knows no socket and no dialect, and is handed the time. */
import { keyOf } from "../../protocol/feeds.ts";
import type { Statistics } from "../../protocol/statistics.ts";
import { Database, type Host } from "../log/database.ts";
import type { Log } from "../log/log.ts";
import type { Meter } from "../log/meter.ts";
import { type Reader, Readers } from "../log/readers.ts";
import type { Limits } from "../shared/settings.ts";
import { BeforeMessage } from "./before-message.ts";
import { FeedCatalog } from "./feed-catalog.ts";
import { Feeds } from "./feeds.ts";
import { Groups } from "./groups.ts";
import { IdempotencyKeys, producerTtlMs } from "./idempotency.ts";
import { Joining, type Observer } from "./joining.ts";
import { mailExpiry } from "./mail-expiry.ts";
import { Mailboxes } from "./mailboxes.ts";
import { MemberRegistry } from "./member-registry.ts";
import { loadState } from "./migrations.ts";
import { Events, type NotifyPlan } from "./notify/events.ts";
import { Push } from "./notify/push.ts";
import type { Owner } from "./owner.ts";
import { Presence } from "./presence.ts";
import { Records } from "./records.ts";
import { Revocations } from "./revocations.ts";
import { ALARM_SPACING, type AlarmClock, Scheduler } from "./scheduler.ts";
import { createTable, isLasting, type RoomDatabase, type RoomState, saveState } from "./tables.ts";

/** More batches than a client has on their way to one feed, each of which it may ask about again. */
const OFFSETS_PER_PUBLISHER = 32;

/** The state of a log's producers may take about as much as the log's share of the room's limit. */
const producersIn = (bytes: number): number => Math.max(32, Math.floor(bytes / 128));

export class RoomParts {
  readonly limits: Limits;
  /** What leases and other waits are multiplied by. Only tests have another than 1. */
  readonly timeScale: number;
  readonly now: () => number;
  readonly db: RoomDatabase;
  readonly meter: Meter;
  readonly scheduler: Scheduler;
  readonly readers = new Readers();
  readonly presence: Presence;
  readonly groups: Groups;
  readonly records: Records;
  readonly keys: IdempotencyKeys;
  readonly members: MemberRegistry;
  readonly mailboxes: Mailboxes;
  readonly joining: Joining;
  readonly feeds: Feeds;
  readonly revocations: Revocations;
  readonly hook: BeforeMessage;
  readonly events: Events;
  readonly push: Push;
  readonly #catalog: FeedCatalog;

  constructor(host: Host & AlarmClock, limits: Limits, timeScale: number, owner: Owner) {
    const mailTtlMs = limits.MAIL_TTL_SECONDS * 1000;
    const feedTtlMs = limits.FEED_TTL_SECONDS * 1000;
    const scheduler = new Scheduler(host, () => !db.state.tables.every(isLasting));
    const db: RoomDatabase = new Database<RoomState>(host, {
      load: loadState,
      save: saveState,
      create(_, table, state) {
        // The first alarm is a little late, and so finds a room that was used briefly ready to be deleted.
        if (state.tables.every(isLasting) && !isLasting(table))
          scheduler.start(host.now() + mailTtlMs * (1 + ALARM_SPACING));
        createTable(host, table, state);
      },
    });
    const { meter } = db;
    const presence = new Presence(host.now, meter, timeScale);

    this.limits = limits;
    this.timeScale = timeScale;
    this.now = host.now;
    this.db = db;
    this.meter = meter;
    this.scheduler = scheduler;
    this.presence = presence;
    this.groups = new Groups(meter);
    this.records = new Records(db, scheduler);
    this.keys = new IdempotencyKeys(this.records, scheduler, limits);
    this.members = new MemberRegistry(db, scheduler, presence.online, {
      capacity: 4 * limits.MAX_MEMBERS,
      ttlMs: mailTtlMs,
      inlines: true,
      producers: {
        offsets: 1,
        ttlMs: producerTtlMs(limits),
        capacity: producersIn(limits.MAX_ROOM_BYTES / (4 * limits.MAX_MEMBERS)),
        boxOf: (box) => box,
      },
    });
    this.mailboxes = new Mailboxes(db, this.members, this.readers, presence.online, limits);
    this.#catalog = new FeedCatalog(db, {
      ttlMs: feedTtlMs,
      inlines: false,
      producers: {
        offsets: OFFSETS_PER_PUBLISHER,
        ttlMs: producerTtlMs(limits),
        capacity: producersIn(limits.MAX_FEED_BYTES / limits.MAX_FEEDS),
        boxOf: (box) => -1 - box,
      },
    });
    this.revocations = new Revocations(db);
    this.hook = new BeforeMessage(owner, meter, timeScale);
    const findFeed: NotifyPlan["findFeed"] = (name) => this.#catalog.find(keyOf(name))?.log;
    const plan = { db, scheduler, presence, owner, limits, timeScale, findFeed };
    this.events = new Events(plan);
    this.push = new Push(plan);
    this.feeds = new Feeds(this.#catalog, this.readers, scheduler, this.events, limits);
    const observer: Observer = {
      admitted: (member, rights) => this.push.admitted(member, rights),
      rightsChanged: (session) => this.feeds.subscriptions.recheck(session),
      moved: (type, member) => this.events.moved(type, member),
      refusesApart: () => this.hook.isSet,
    };
    this.joining = new Joining(db, this.members, this.mailboxes, presence, observer, limits);
    scheduler.add(mailExpiry(db, this.members, this.mailboxes, presence, this.events));
  }

  logOf({ key, tag }: Reader): Log | undefined {
    return tag === undefined ? this.mailboxes.find(key.slice(1)) : this.#catalog.find(key)?.log;
  }

  statistics(): Omit<Statistics, "transports"> {
    const remembered = this.joining.attendance().length;
    return {
      members: { online: this.presence.online.size, remembered },
      mail: this.mailboxes.statistics(),
      feeds: this.feeds.statistics(),
      records: this.db.state.records,
      events: this.events.statistics(),
      push: this.db.state.push,
    };
  }
}
