/**
 * Web Push for members who are not looking. That a push is owed is committed with the message, in the
 * subscription's own row, and the scheduler sends it. While one is owed, further messages write nothing.
 */
import type { BatchRow, Sender } from "../../log/rows.ts";
import { stillAdmits } from "../../shared/access-settings.ts";
import { report } from "../../shared/faults.ts";
import type { Vapid } from "../../shared/notify-settings.ts";
import type { Rights } from "../../shared/rights.ts";
import { isPushService, type PushTarget, pushRequest } from "../../shared/web-push.ts";
import type { Destination } from "../policy.ts";
import type { Outlook } from "../scheduler.ts";
import { BACKUP_MS, type NotifyPlan } from "./events.ts";
import { ANSWER_MS, type Failure, GIVE_UP_MS, post, reportFailure, retryMs } from "./post.ts";
import {
  holderOf,
  JOIN_NOTED_MS,
  type Notice,
  type Owed,
  PushSubscriptions,
  type Subscription,
  stateOf,
  topicOf,
} from "./push-subscriptions.ts";

/** The least time between two pushes to one subscription. */
const QUIET_MS = 30_000;
const LIFE_MS = 30 * 86_400_000 + JOIN_NOTED_MS;
/** The platform allows each run of the alarm only so many requests. */
const AT_ONCE = 24;
const MAX_UNDER_WAY = 240;
const EXPIRED_AT_ONCE = 200;

export class Push {
  readonly #plan: NotifyPlan;
  readonly #subscriptions: PushSubscriptions;
  readonly #now: () => number;
  /** The endpoints to which a push is under way, each with what has come for it since. */
  readonly #underWay = new Map<string, Owed | undefined>();

  /** The endpoints that were due when the table was last searched. A search reads all of it. */
  #due: string[] = [];

  constructor(plan: NotifyPlan) {
    this.#plan = plan;
    this.#subscriptions = new PushSubscriptions(
      plan.db,
      4 * plan.limits.MAX_MEMBERS,
      plan.timeScale,
    );
    this.#now = plan.db.host.now;
    plan.scheduler.add(() => this.#run());
  }

  enable(member: Sender, rights: Rights, target: PushTarget, labels: string[]): void {
    this.#subscriptions.enable(member, rights, target, labels);
  }

  /** Without an endpoint, all of this holder's end. */
  disable(member: Sender, rights: Rights, endpoint?: string): void {
    for (const each of this.#subscriptions.of(holderOf(member, rights)))
      if ((endpoint ?? each.endpoint) === each.endpoint) this.#subscriptions.delete(each);
  }

  admitted(member: Sender, rights: Rights): void {
    this.#subscriptions.admitted(member, rights);
  }

  revoke(user: string): void {
    this.disable({ id: "", user }, {});
  }

  /** Call it in the transaction that has appended these rows. */
  stored({ type, to }: Destination, rows: BatchRow[], rights: Rights): void {
    const { owner, scheduler } = this.#plan;
    if (!owner.vapid || !this.#subscriptions.count) return;
    const { last: seq, sender: from, user, labels } = rows.at(-1) as BatchRow;
    const where =
      type === "mail"
        ? { label: labels[0]?.[0] || undefined }
        : { label: to.label, owner: to.user };
    const isShared = type === "entry" && to.user === undefined;
    const topic =
      type === "mail"
        ? topicOf("mail", to)
        : isShared
          ? topicOf("label", to.label ?? "")
          : topicOf("own", to.user as string);
    const clause =
      "instr(topics, ?) AND (due IS NULL OR endpoint IN (SELECT value FROM json_each(?)))";
    const wanting = this.#subscriptions.where(
      clause,
      topic,
      JSON.stringify([...this.#underWay.keys()]),
    );
    if (!wanting.length) return;
    const spared = this.#holdersWho("look");
    if (isShared) spared.add(holderOf({ id: from, user }, rights));
    const owed: Owed = {
      topic,
      notice: { ...where, seq, from, user },
      since: this.#now(),
      failures: 0,
    };
    let soonest = Infinity;
    for (const each of wanting) {
      if (spared.has(each.holder)) continue;
      if (this.#underWay.has(each.endpoint)) this.#underWay.set(each.endpoint, owed);
      else soonest = Math.min(soonest, this.#owe(each, owed, each.pushed_at));
    }
    scheduler.wakeBy(soonest);
  }

  /** Gives the time at which it is due. */
  #owe(subscription: Subscription, owed: Owed, pushed_at: number, waitMs = 0): number {
    const due = Math.ceil(
      Math.max(this.#now() + waitMs, pushed_at + QUIET_MS * this.#plan.timeScale),
    );
    this.#subscriptions.update(subscription, { due, notice: JSON.stringify(owed), pushed_at });
    return due;
  }

  #holdersWho(what: "look" | "are here"): Set<string> {
    const { presence, db } = this.#plan;
    const sessions = [...presence.online.values()];
    db.meter.items(4 * sessions.length);
    const chosen = what === "look" ? sessions.filter((each) => presence.isVisible(each)) : sessions;
    return new Set(chosen.map(({ member, rights }) => holderOf(member, rights)));
  }

  #run(): Outlook {
    const { owner, timeScale } = this.#plan;
    const [subscriptions, now] = [this.#subscriptions, this.#now()];
    if (!subscriptions.count) return { due: Infinity, keepsRoom: false };
    const later = this.#due.length ? now : this.#search();
    const looking = this.#holdersWho("look");
    const isBusy = this.#underWay.size >= MAX_UNDER_WAY;
    for (const endpoint of this.#due.splice(0, isBusy ? 0 : AT_ONCE)) {
      const each = subscriptions.find(endpoint);
      if (each?.notice && owner.vapid) void this.#send(each, owner.vapid, looking.has(each.holder));
    }
    const backup = this.#underWay.size ? now + BACKUP_MS * timeScale : Infinity;
    const due = isBusy ? backup : Math.min(this.#due.length ? now : later, backup);
    return { due, keepsRoom: subscriptions.count > 0 };
  }

  /** Ends the subscriptions that have lapsed, and finds those that are due. Gives the time of the next work. */
  #search(): number {
    const { owner, timeScale, db } = this.#plan;
    const [subscriptions, now] = [this.#subscriptions, this.#now()];
    const here = this.#holdersWho("are here");
    let next = Infinity;
    db.transaction(() => {
      let ended = 0;
      for (const each of subscriptions.where("1")) {
        const end = each.joined_at + LIFE_MS * timeScale;
        if (end <= now && ended++ < EXPIRED_AT_ONCE) {
          if (here.has(each.holder)) subscriptions.update(each, { joined_at: now });
          else subscriptions.delete(each);
        }
        const due =
          owner.vapid && !this.#underWay.has(each.endpoint) ? (each.due ?? Infinity) : Infinity;
        if (due <= now) this.#due.push(each.endpoint);
        next = Math.min(next, Math.max(end, now), due > now ? due : Infinity);
      }
    });
    return next;
  }

  /** A push that has had to wait names the feed's newest entry, unless that is its holder's own. */
  #latest({ topic, notice }: Owed, holder: string): Notice {
    const log =
      !topic.startsWith("\nmail") &&
      this.#plan.findFeed({ label: notice.label, user: notice.owner });
    const [row] = log ? log.scan(log.end.last - 1) : [];
    if (!row || holderOf({ id: row.sender, user: row.user }, {}) === holder) return notice;
    return { ...notice, seq: row.last, from: row.sender, user: row.user };
  }

  async #send(subscription: Subscription, vapid: Vapid, isLooking: boolean): Promise<void> {
    const { owner, timeScale, scheduler } = this.#plan;
    const { endpoint, holder, topics } = subscription;
    const owed: Owed = JSON.parse(subscription.notice as string);
    const { keys, rights } = stateOf(subscription);
    const isAllowed = stillAdmits(owner.access, rights) && topics.includes(owed.topic);
    const isStale = owed.since + GIVE_UP_MS * timeScale <= this.#now();
    const goes = !isLooking && !isStale && isAllowed && isPushService(endpoint, vapid);
    this.#underWay.set(endpoint, undefined);
    try {
      let failure: Failure | undefined;
      if (goes) {
        const payload = { room: owner.room, ...this.#latest(owed, holder) };
        failure = await pushRequest({ endpoint, keys }, payload, vapid).then(
          (request) => post(endpoint, request, ANSWER_MS * timeScale),
          (error) => ({ problem: report(error, "push").message }),
        );
      }
      if (!scheduler.isStopped) this.#settle(subscription, owed, goes, failure);
    } catch (error) {
      report(error, "push");
      scheduler.wakeBy(this.#now() + BACKUP_MS * timeScale);
    } finally {
      this.#underWay.delete(endpoint);
    }
  }

  #settle(
    { endpoint, holder }: Subscription,
    owed: Owed,
    hasGone: boolean,
    failure?: Failure,
  ): void {
    const { scheduler, timeScale } = this.#plan;
    const newer = this.#underWay.get(endpoint);
    const current = this.#subscriptions.find(endpoint);
    if (!current) return;
    // Another user has registered the endpoint meanwhile, and is owed only what has come for them.
    const isSame = current.holder === holder;
    const pushed_at = isSame && hasGone && !failure ? this.#now() : current.pushed_at;
    if (isSame && (failure?.status === 404 || failure?.status === 410)) {
      this.#subscriptions.delete(current);
    } else if (isSame && failure) {
      const failures = owed.failures + 1;
      reportFailure("push", failure);
      const again = { ...(newer ?? owed), failures };
      scheduler.wakeBy(this.#owe(current, again, pushed_at, retryMs(failure, failures, timeScale)));
    } else if (newer) {
      scheduler.wakeBy(this.#owe(current, newer, pushed_at));
    } else {
      this.#subscriptions.update(current, { due: null, notice: null, pushed_at });
    }
  }
}
