// What the pages of one browser share: a store for their outboxes, with its locks and its notices.
import { decodeMessage, walkBatch } from "../../protocol/batch.ts";

/** Each page of the simulation has a host of its own. Here they are one. */
const shared = (scope) => scope?.replace(/page\d+/, "page");
const keyOf = ([scope, ...rest]) => JSON.stringify([shared(scope), ...rest]);

export class Browser {
  batches = new Map();
  /** So many of the next writes fail. */
  failures = 0;
  #world;
  #locks = new Map();
  #listeners = new Set();
  #busyUntil = 0;

  constructor(world) {
    this.#world = world;
  }

  /** The `n` of each message that is kept: of mail, or else of entries. */
  kept(isMail) {
    const numbers = [];
    for (const { to, bytes } of this.batches.values()) {
      if ((typeof to === "string") !== isMail) continue;
      walkBatch(bytes, (kind, _label, start, end) =>
        numbers.push(decodeMessage(kind, bytes.subarray(start, end)).n),
      );
    }
    return numbers;
  }

  /** A store for one page. After `kill`, what it had begun never ends, and its locks are free. */
  openPage() {
    const world = this.#world;
    const death = Promise.withResolvers();
    let [isDead, ownScope] = [false, undefined];
    const inTurn = (work) =>
      new Promise((resolve, reject) => {
        this.#busyUntil = Math.max(this.#busyUntil, world.now) + world.pick([0, 1, 1, 30]);
        world.after(this.#busyUntil - world.now, () => {
          if (!isDead) Promise.try(work).then(resolve, reject);
        });
      });

    return {
      kill() {
        isDead = true;
        death.resolve();
      },
      load: (scope, client) =>
        inTurn(() =>
          [...this.batches.values()]
            .filter(({ key }) => key[0] === shared(scope) && (client ?? key[1]) === key[1])
            .sort((a, b) => a.key[1].localeCompare(b.key[1]) || a.key[2] - b.key[2])
            .map((batch) => ({ ...batch, key: batch.key.with(0, scope) })),
        ),
      write: (puts, deletes) =>
        inTurn(() => {
          if (puts.length && this.failures-- > 0) throw new Error("The store is full");
          for (const key of deletes) this.batches.delete(keyOf(key));
          for (const batch of puts) {
            const key = batch.key.with(0, shared(batch.key[0]));
            this.batches.set(keyOf(key), { ...batch, key });
          }
        }),
      clear: () => inTurn(() => this.batches.clear()),
      withLock: (name, signal, work) => {
        const turn = Promise.resolve(this.#locks.get(name)).then(
          () => isDead || signal.aborted || work(),
        );
        const isOver = Promise.resolve(this.#locks.get(name)).then(() =>
          Promise.race([turn.catch(() => {}), death.promise]),
        );
        this.#locks.set(name, isOver);
        return turn;
      },
      announce: (notice) => {
        ownScope = notice.scope ?? ownScope;
        for (const listener of isDead ? [] : this.#listeners) listener(notice);
      },
      listen: (listener) => {
        const hear = ({ scope, ...notice }) =>
          world.after(1, () => {
            if (!isDead && (!scope || shared(scope) === shared(ownScope)))
              listener({ ...notice, scope: scope && ownScope });
          });
        this.#listeners.add(hear);
        return () => this.#listeners.delete(hear);
      },
    };
  }
}
