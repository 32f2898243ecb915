/**
 * Runs one member's work in order, and charges it to that member. One who has had a slice waits until it
 * has earned the next, and others have their turn meanwhile. So nobody can hold up a room.
 */
import { SignalboxError } from "../../protocol/errors.ts";
import { type Job, type Meter, SLICE } from "../log/meter.ts";

export class Budget {
  /** About half of a core. */
  static unitsPerMs = 50;
  static slice = SLICE;
  readonly #meter: Meter;
  readonly #now: () => number;
  readonly #jobs: Job[] = [];
  #balance = Budget.slice;
  #earnedAt = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** "waiting" is for its next turn, and "awaiting" for a promise. */
  #state: "idle" | "running" | "waiting" | "awaiting" = "idle";

  constructor(meter: Meter, now: () => number) {
    this.#meter = meter;
    this.#now = now;
  }

  /** How long its next job would have to wait. */
  get debtMs(): number {
    return Math.max(0, Math.ceil(-this.#balance / Budget.unitsPerMs));
  }

  get isIdle(): boolean {
    return this.#state === "idle";
  }

  /** A new one would serve as well. */
  get isRested(): boolean {
    return this.isIdle && this.#now() - this.#earnedAt > this.debtMs;
  }

  /** The job must not throw. It begins at once, unless its member must wait. */
  run(job: Job): void {
    this.#jobs.push(job);
    if (this.#state === "idle") this.#work();
  }

  /** Works on out of turn, for as long as `goesOn` holds. */
  force(goesOn: () => boolean): void {
    if (this.#state !== "waiting") return;
    clearTimeout(this.#timer ?? null);
    this.#work(goesOn);
  }

  #work(isForced?: () => boolean): void {
    const now = this.#now();
    const earned = Math.max(0, now - this.#earnedAt) * Budget.unitsPerMs;
    this.#balance = Math.min(Budget.slice, this.#balance + earned);
    this.#earnedAt = now;
    this.#state = "running";
    let awaited: Promise<unknown> | undefined;
    for (
      let job = this.#jobs[0];
      job && (this.#balance > 0 || isForced?.()) && !awaited;
      job = this.#jobs[0]
    ) {
      const before = this.#meter.total;
      const step = job.next();
      this.#balance -= this.#meter.total - before;
      if (step.done) this.#jobs.shift();
      else awaited = step.value;
    }
    // What was forced is not paid for by the wait of what comes after it.
    if (isForced) this.#balance = Math.max(this.#balance, -Budget.slice);
    this.#state = awaited ? "awaiting" : this.#jobs.length ? "waiting" : "idle";
    // It waits for a part of a slice more than its debt, so that its turns are worth the timer.
    const waitMs = this.debtMs + Budget.slice / Budget.unitsPerMs / 10;
    if (awaited) awaited.then(() => this.#work());
    else if (this.#jobs.length) this.#timer = setTimeout(() => this.#work(), waitMs);
  }
}

/** Has the budget work on a job that needs no order. While it awaits, the caller's other jobs go on. */
function runAside<Result>(
  budget: Budget,
  job: Job<Result>,
  outcome: PromiseWithResolvers<Result>,
): void {
  function* untilItAwaits(): Job {
    try {
      for (let step = job.next(); ; step = job.next()) {
        if (step.done) return outcome.resolve(step.value);
        if (step.value) return void step.value.then(() => runAside(budget, job, outcome));
        yield;
      }
    } catch (error) {
      outcome.reject(error);
    }
  }
  budget.run(untilItAwaits());
}

const MOST_CALLERS = 1000;
/** As many bytes of requests may wait, each counted with what it takes to keep it open. */
const MAX_WAITING_BYTES = 8 << 20;
const REQUEST_BYTES = 2000;

/** The budgets of those who have no session: each HTTP request, and each join, is charged to its caller. */
export class Callers {
  readonly #meter: Meter;
  readonly #now: () => number;
  /** Each with the number of its requests that are not yet answered. */
  readonly #callers = new Map<string, { budget: Budget; open: number }>();
  #waitingBytes = 0;

  constructor(meter: Meter, now: () => number) {
    this.#meter = meter;
    this.#now = now;
  }

  /** `size` is that of the body that it keeps in memory. */
  run<Result>(caller: string, job: Job<Result>, size = 0): Promise<Result> {
    const callers = this.#callers;
    if (callers.size % MOST_CALLERS === 0) {
      for (const [name, { budget, open }] of callers)
        if (!open && budget.isRested) callers.delete(name);
    }
    const own = callers.get(caller) ?? { budget: new Budget(this.#meter, this.#now), open: 0 };
    callers.set(caller, own);
    if (own.open && this.#waitingBytes > MAX_WAITING_BYTES) {
      const message = "Too many of your requests are waiting for this room. Slow down";
      return Promise.reject(new SignalboxError("rate_limited", message));
    }
    const outcome = Promise.withResolvers<Result>();
    own.open++;
    this.#waitingBytes += size + REQUEST_BYTES;
    runAside(own.budget, job, outcome);
    return outcome.promise.finally(() => {
      own.open--;
      this.#waitingBytes -= size + REQUEST_BYTES;
    });
  }
}
