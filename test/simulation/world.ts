// A clock and a source of chance that depend on the seed alone, put in place of the global ones.
import { AsyncLocalStorage } from "node:async_hooks";

const owners = new AsyncLocalStorage();
const realImmediate = setImmediate;

/** Lets every pending promise run. */
export const settle = () => new Promise((resolve) => realImmediate(resolve));

function generator(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1);
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}

let pages = 0;

/** Joins of one URL wait for each other, as in one page. No two runs, in any world, share a page. */
export const newPageUrl = () => `http://page${++pages}`;

export class World {
  now = 1_800_000_000_000;
  #timers = [];
  #restore = [];

  constructor(seed) {
    this.random = generator(seed);
    const start = this.now;
    const cancel = (timer) => {
      if (timer) timer.run = undefined;
    };
    this.replace(globalThis, "setTimeout", (run, ms) =>
      Object.assign(this.after(ms, run), { owner: this.owner }),
    );
    this.replace(globalThis, "setInterval", (run, ms) =>
      this.#add({ at: this.now + ms, every: ms, run, owner: this.owner }),
    );
    this.replace(globalThis, "clearTimeout", cancel);
    this.replace(globalThis, "clearInterval", cancel);
    this.replace(Date, "now", () => this.now + (this.owner?.skewMs ?? 0));
    this.replace(performance, "now", () => this.now - start);
    this.replace(globalThis, "location", {});
    this.replace(globalThis, "addEventListener", (...args) => this.owner?.listen(...args));
    this.replace(globalThis, "removeEventListener", (...args) => this.owner?.unlisten(...args));
    this.replace(Math, "random", this.random);
    this.replace(crypto, "getRandomValues", (bytes) => bytes.map(() => this.int(256)));
    this.replace(AbortSignal, "timeout", (ms) => {
      const signal = {};
      this.after(ms, () => signal.onabort?.());
      return signal;
    });
    // The server logs each refusal, and a fault is a failure.
    this.replace(console, "warn", () => {});
    this.faults = [];
    this.replace(console, "error", (fault) => {
      const isOwners =
        /^(beforeMessage|webhook|events)$/.test(fault?.where) && fault.code !== "internal";
      if (fault?.code !== "allowance_spent" && !isOwners) this.faults.push(fault);
    });
  }

  int = (bound) => Math.floor(this.random() * bound);
  chance = (probability) => this.random() < probability;
  pick = (items) => items[this.int(items.length)];

  after(ms, run) {
    return this.#add({ at: this.now + Math.max(0, Math.ceil(ms) || 0), run });
  }

  /** The machine or object whose code is running. A timer of one that is `gone` never runs. */
  get owner() {
    return owners.getStore();
  }

  runAs(owner, work) {
    return owners.run(owner, work);
  }

  hasTimers(owner) {
    return this.#timers.some((timer) => timer.run && timer.owner === owner);
  }

  /** Moves the clock on, and stops early once `done` holds. */
  async advance(ms, done) {
    const end = this.now + ms;
    await settle();
    while (this.#timers.length && this.#timers[0].at <= end) {
      const timer = this.#timers.shift();
      if (!timer.run || timer.owner?.gone) continue;
      this.now = timer.at;
      if (timer.every) this.#add(Object.assign(timer, { at: this.now + timer.every }));
      this.runAs(timer.owner, timer.run);
      await settle();
      if (done?.()) return;
    }
    this.now = end;
  }

  end() {
    for (const restore of this.#restore.reverse()) restore();
  }

  #add(timer) {
    let [low, high] = [0, this.#timers.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.#timers[middle].at <= timer.at) low = middle + 1;
      else high = middle;
    }
    this.#timers.splice(low, 0, timer);
    return timer;
  }

  /** For as long as this world lasts. */
  replace(holder, key, value) {
    const original = holder[key];
    holder[key] = value;
    this.#restore.push(() => {
      holder[key] = original;
    });
  }
}
