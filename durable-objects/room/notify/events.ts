/**
 * Tells the owner what has happened in a room. An event is committed with its cause. Each receiver is a
 * reader of the log of events, with one delivery under way at a time, and no member ever waits for one.
 */
import type { FeedName } from "../../../protocol/feeds.ts";
import type { Range } from "../../../protocol/frames.ts";
import type { Statistics } from "../../../protocol/statistics.ts";
import type { Log } from "../../log/log.ts";
import type { BatchRow, Sender } from "../../log/rows.ts";
import { report } from "../../shared/faults.ts";
import type { Limits } from "../../shared/settings.ts";
import type { Owner } from "../owner.ts";
import type { Destination } from "../policy.ts";
import type { Presence } from "../presence.ts";
import type { Outlook, Scheduler } from "../scheduler.ts";
import type { ReceiverState, RoomDatabase } from "../tables.ts";
import { EventLog, type EventRecord } from "./event-log.ts";
import { ANSWER_MS, GIVE_UP_MS, reportFailure, retryMs } from "./post.ts";
import { type Receiver, receiversOf } from "./receivers.ts";

/** What both kinds of notification need of their room. */
export interface NotifyPlan {
  db: RoomDatabase;
  scheduler: Scheduler;
  presence: Presence;
  owner: Owner;
  limits: Limits;
  timeScale: number;
  findFeed(name: FeedName): Log | undefined;
}

/** A delivery begins this long after an event: members get their messages first, and a burst shares a request. */
const GATHER_MS = 20;
/** A delivery needs no alarm, unless the room restarts under it. */
export const BACKUP_MS = 10_000;
/** The platform allows each event of an object only so many requests. The alarm goes on from there. */
const PAGES_AT_ONCE = 20;
/** For how long a room that has nothing else tries to tell a receiver that events were lost. */
const TELL_LOSS_MS = 7 * GIVE_UP_MS;

export class Events {
  readonly #plan: NotifyPlan;
  readonly #queue: EventLog;
  readonly #now: () => number;
  readonly #delivering = new Set<Receiver["name"]>();

  constructor(plan: NotifyPlan) {
    this.#plan = plan;
    this.#queue = new EventLog(plan.db, GIVE_UP_MS * plan.timeScale, plan.findFeed);
    this.#now = plan.db.host.now;
    plan.scheduler.add(() => this.#tidy());
  }

  /** Call it in the transaction that has appended these rows. */
  stored({ type, to }: Destination, log: Log, rows: BatchRow[]): void {
    if (!this.#isWanted(type === "mail" ? "mail.waiting" : "entry.published")) return;
    if (type === "mail" && this.#plan.presence.find(to)) return;
    for (const { first: seq, count, sender: from, user } of rows) {
      const record: EventRecord =
        type === "mail"
          ? { fields: { type: "mail.waiting", to, from, user }, seq }
          : { fields: { type: "entry.published", ...feedFields(to) }, seq, epoch: log.saved.epoch };
      this.#add(record, count);
    }
  }

  /** Without a range, the whole feed is gone. */
  removed(name: FeedName, range?: Range): void {
    if (!this.#isWanted("entry.removed")) return;
    const count = range ? range[1] - range[0] + 1 : 1;
    this.#add({ fields: { type: "entry.removed", ...feedFields(name) }, seq: range?.[0] }, count);
  }

  moved(type: "member.joined" | "member.left", { id: from, user }: Sender): void {
    if (this.#isWanted(type)) this.#add({ fields: { type, from, user } }, 1);
  }

  statistics(): Statistics["events"] {
    const last = this.#queue.log?.head.last;
    if (last === undefined) return undefined;
    const entries = this.#receivers().map(([{ name }, { position, retry }]) => [
      name,
      { waiting: last - position, failures: retry?.failures ?? 0, problem: retry?.problem },
    ]);
    return Object.fromEntries(entries);
  }

  #isWanted(type: EventRecord["fields"]["type"]): boolean {
    const { hooks, webhook, eventTypes, space } = this.#plan.owner;
    return !!(webhook || hooks.onEvents) && !space && eventTypes.has(type);
  }

  /** Those that the deployment has, and that have begun to read. */
  #receivers(): [Receiver, ReceiverState][] {
    const states = this.#plan.db.state.events?.receivers ?? {};
    return receiversOf(this.#plan.owner, this.#now).flatMap((receiver) => {
      const state = states[receiver.name];
      return state ? [[receiver, state]] : [];
    });
  }

  #add(record: EventRecord, count: number): void {
    const { db, owner, limits, scheduler, timeScale } = this.#plan;
    db.transaction(() => {
      const log = this.#queue.open();
      for (const { name } of receiversOf(owner, this.#now))
        if (!this.#queue.state.get().receivers[name]) this.#save(name, { position: log.head.last });
      this.#queue.append(record, count);
      // Well below the limit, so that one round of bookkeeping serves many events.
      if (log.head.bytes > limits.MAX_EVENT_BYTES)
        this.#giveUp(() => log.head.bytes > (15 / 16) * limits.MAX_EVENT_BYTES);
    });
    for (const [receiver, { retry }] of this.#receivers()) {
      if (retry) continue;
      scheduler.wakeBy(this.#now() + BACKUP_MS * timeScale);
      void this.#deliver(receiver, GATHER_MS);
    }
  }

  #save(name: string, state: ReceiverState): void {
    const { receivers } = this.#queue.state.get();
    this.#queue.state.update({ receivers: { ...receivers, [name]: state } });
  }

  /** Trims events that some receiver has not had. It learns of that from `events.lost`. */
  #giveUp(goes: (row: BatchRow) => boolean): boolean {
    const log = this.#queue.log as Log;
    const before = log.head.count;
    const isDone = log.trim(goes);
    const message = `${before - log.head.count} events were given up`;
    if (log.head.count < before)
      console.error({ event: "fault", where: "events", code: "gap", message });
    return isDone;
  }

  /** Deletes one slice of what every receiver has had, and says whether that was all. */
  #trimDelivered(): boolean {
    const reached = Math.min(...this.#receivers().map(([, { position }]) => position));
    return (this.#queue.log as Log).trim(({ last }) => last <= reached);
  }

  async #deliver(receiver: Receiver, delayMs: number): Promise<void> {
    const { scheduler, timeScale } = this.#plan;
    if (this.#delivering.has(receiver.name)) return;
    this.#delivering.add(receiver.name);
    try {
      for (let pages = 0; pages < PAGES_AT_ONCE; pages++) {
        await new Promise((resolve) => setTimeout(resolve, pages ? 0 : delayMs));
        if (scheduler.isStopped || !(await this.#deliverPage(receiver))) return;
      }
      scheduler.wakeBy(this.#now());
    } catch (error) {
      report(error, receiver.name);
      scheduler.wakeBy(this.#now() + BACKUP_MS * timeScale);
    } finally {
      this.#delivering.delete(receiver.name);
    }
  }

  /** Says whether there is more to deliver now. */
  async #deliverPage(receiver: Receiver): Promise<boolean> {
    const { db, scheduler, presence, owner, timeScale } = this.#plan;
    const state = db.state.events?.receivers[receiver.name];
    const lastEvent = (): number => this.#queue.log?.head.last ?? 0;
    if (!state || state.position >= lastEvent()) return false;
    const { position, retry } = state;
    const page = this.#queue.read(position, retry?.until ?? lastEvent());
    const context = { room: owner.room, online: presence.users() };
    const failure =
      page.events.length && (await receiver.deliver(page, context, ANSWER_MS * timeScale));
    if (scheduler.isStopped) return false;
    if (!failure) {
      db.transaction(() => {
        this.#save(receiver.name, { position: page.last });
        this.#trimDelivered();
      });
      return page.last < lastEvent();
    }
    const failures = (retry?.failures ?? 0) + 1;
    const at = this.#now() + retryMs(failure, failures, timeScale);
    // One that takes only smaller bodies gets half as many events.
    const until = failure.status === 413 ? Math.ceil((position + page.last) / 2) : page.last;
    reportFailure(receiver.name, failure);
    this.#save(receiver.name, {
      position,
      retry: { at, until, failures, problem: failure.problem },
    });
    scheduler.wakeBy(at);
    return false;
  }

  #tidy(): Outlook {
    const { timeScale } = this.#plan;
    const [log, now] = [this.#queue.log, this.#now()];
    if (!log) return { due: Infinity, keepsRoom: false };
    const isTidy = this.#trimDelivered() && this.#giveUp(({ at }) => at + log.store.ttlMs <= now);
    const outlook = { due: isTidy ? Infinity : now, keepsRoom: !isTidy };
    for (const [receiver, { position, retry }] of this.#receivers()) {
      if (position >= log.head.last) continue;
      const isDue = !retry || retry.at <= now;
      if (isDue) void this.#deliver(receiver, 0);
      outlook.due = Math.min(outlook.due, isDue ? now + BACKUP_MS * timeScale : retry.at);
      outlook.keepsRoom ||= log.head.lastAt + TELL_LOSS_MS * timeScale > now;
    }
    return outlook;
  }
}

const feedFields = ({ label, user }: FeedName): object => ({ label, owner: user });
