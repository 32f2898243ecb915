/** Keeps a room's outbox in a store, and takes over what pages that are gone have left there. */
import { BatchWriter } from "../../protocol/batch.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { deferred } from "../events.ts";
import { attach } from "../host.ts";
import { type Batch, keyOf, newOutcome, type Producer } from "../log/outbox.ts";
import { type RoomClient, roomClosed } from "../room/client.ts";
import { queuedIn } from "../room/internals.ts";
import type { JoinOptions, StoredOutbox } from "../room/types.ts";
import { Keeper } from "./keeper.ts";
import { Resender } from "./resend.ts";
import type { KeptBatch, Store } from "./store.ts";

/** A batch that is still growing is written anew with each message. */
const BATCH_BYTES = 32 * 1024;
/** A page that has not let go of its lock within this time is taken to be open still. */
const LOCK_WAIT_MS = 300;
/** A store that has not opened within this time holds up no message any longer. */
const LOAD_MS = 3000;

const sleep = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

/** A room that is still being joined has no listeners yet. */
function reportWhenHeard(client: RoomClient, error: SignalboxError): void {
  setTimeout(async () => {
    if (client.isJoining) await new Promise<void>(client.ups.add).then(() => sleep(0));
    if (!client.closed) client.report(error);
  });
}

const storageFailed = (cause: unknown): SignalboxError =>
  coded(cause, "storage_failed", "What is unsent cannot be kept beyond this page");

class RoomOutbox {
  readonly #store: Store;
  readonly #client: RoomClient;
  readonly #scope: string;
  readonly #keeper: Keeper;
  /** One for each earlier page, oldest first. */
  readonly #resenders = new Set<Resender>();
  readonly #knownPages = new Set<string>();
  readonly #aborter = new AbortController();
  readonly #admitted = deferred();
  readonly #closed = deferred();
  /** Nothing goes out before it is known what earlier pages have left. Without a lock, nothing is kept. */
  #phase: "loading" | "keeping" | "in memory" = "loading";
  #hasLock = false;

  constructor(store: Store, client: RoomClient, scope: string) {
    const { identity, outbox, timeAt, schedule } = client;
    const { pending } = outbox;
    this.#store = store;
    this.#client = client;
    this.#scope = scope;
    this.#knownPages.add(identity.client);
    this.#keeper = new Keeper({
      ...this.#common(),
      identity,
      outbox,
      timeAt,
      written: schedule,
      openedAt: Date.now(),
    });

    // This stands for what is being loaded, so that `flush` waits for that too.
    const outcome = newOutcome();
    const loading: Batch = { writer: new BatchWriter(), outcomes: new Map([["", outcome]]) };
    outbox.pending = (to) => [
      ...(this.#phase === "loading" ? [loading] : []),
      ...[...this.#resenders].flatMap((each) => each.outbox.pending(to)),
      ...pending(to),
    ];
    outbox.mayGo = (batch, producer) =>
      this.#phase !== "loading" &&
      !!client.welcome &&
      !this.#isBehind(producer) &&
      (this.#phase === "in memory" || this.#keeper.mayGo(batch));
    client.parts.push({
      receive: (frame) => {
        if (frame.type !== "welcome") return;
        outbox.limits = { ...frame.limits, batch: Math.min(frame.limits.batch, BATCH_BYTES) };
        this.#admitted.resolve();
      },
      flushed: () => {
        if (this.#hasLock || this.#phase === "keeping") this.#keeper.save();
      },
      close: () => {
        this.#aborter.abort();
        this.#admitted.resolve();
        this.#closed.resolve();
      },
    });
    const late = sleep(LOAD_MS).then(() => Promise.reject(new Error("The store does not answer")));
    Promise.race([this.#load(), late])
      .catch((cause) => reportWhenHeard(client, storageFailed(cause)))
      .then(() => {
        if (this.#phase === "loading") this.#phase = "keeping";
        const inherited = [...this.#resenders].map(({ finished }) => finished);
        Promise.allSettled(inherited).then(() => outcome.resolve(undefined));
        schedule();
      });
  }

  /** The store has been cleared. Gives the name by which other pages know this one. */
  forget(): string {
    for (const resender of this.#resenders) resender.discard(roomClosed());
    this.#keeper.forget();
    return this.#client.identity.client;
  }

  #common(): { store: Store; scope: string; failed(cause: unknown): void } {
    const failed = (cause: unknown): void => reportWhenHeard(this.#client, storageFailed(cause));
    return { store: this.#store, scope: this.#scope, failed };
  }

  /** Whether a page before it still has batches for the same log. */
  #isBehind({ to }: Producer, own?: Resender): boolean {
    for (const resender of this.#resenders) {
      if (resender === own) break;
      if (resender.outbox.producers.has(keyOf(to))) return true;
    }
    return false;
  }

  async #load(): Promise<void> {
    const [store, scope, client] = [this.#store, this.#scope, this.#client];
    const page = client.identity.client;
    const locked = deferred();
    // A page holds its lock while it has the room open, and until its last batches are in the store.
    const hold = async (): Promise<void> => {
      this.#hasLock = true;
      locked.resolve();
      client.schedule();
      await this.#closed.promise;
      await client.left;
      await this.#keeper.save();
    };
    const released = store.withLock(page, new AbortController().signal, hold).catch((cause) => {
      this.#phase = "in memory";
      locked.reject(cause);
    });
    await locked.promise;
    // Until then it may still write, so a page that opens must learn of it.
    released.then(
      store.listen(({ scope: theirs, client: other = page, isReply, knownTo }) => {
        if (!theirs && !knownTo?.includes(page)) this.forget();
        if (theirs !== scope || other === page) return;
        if (!client.closed) this.#inherit(other);
        // It finds us in the store only if something is waiting there now.
        if (!isReply) store.announce({ scope, client: page, isReply: true });
      }),
    );
    store.announce({ scope, client: page });
    const kept = (await store.load(scope)).sort((a, b) => a.openedAt - b.openedAt);
    for (const { key } of kept) await this.#inherit(key[1]);
  }

  /** Takes over a page's batches once it is gone. Resolves then, or as soon as it seems to be open. */
  async #inherit(page: string): Promise<void> {
    if (this.#knownPages.has(page)) return;
    this.#knownPages.add(page);
    const [locked, loaded] = [deferred(), deferred()];
    const work = async (): Promise<void> => {
      locked.resolve();
      const kept = await this.#store.load(this.#scope, page).finally(loaded.resolve);
      if (kept.length) await this.#resend(kept);
    };
    this.#store.withLock(page, this.#aborter.signal, work).catch(this.#common().failed);
    // A busy browser is slow to grant even a free lock. It grants them in order, so ask for another behind it.
    const probe = `${this.#client.identity.client} after ${page}`;
    const waited = sleep(LOCK_WAIT_MS)
      .then(() => this.#store.withLock(probe, this.#aborter.signal, async () => {}))
      .catch(() => {});
    const isGone = await Promise.race([locked.promise.then(() => true), waited]);
    if (isGone) await loaded.promise.then(() => sleep(0));
  }

  async #resend(kept: KeptBatch[]): Promise<void> {
    const client = this.#client;
    const mayGo = (producer: Producer): boolean => !this.#isBehind(producer, resender);
    const resender: Resender = new Resender(
      client,
      kept,
      this.#common(),
      mayGo,
      this.#admitted.promise,
    );
    this.#resenders.add(resender);
    queuedIn(client).emit();
    await resender.finished;
    this.#resenders.delete(resender);
    client.schedule();
  }
}

export function outboxIn(store: Store): StoredOutbox {
  const rooms = new Set<RoomOutbox>();
  const outbox: StoredOutbox = {
    async clear() {
      const knownTo = [...rooms].map((room) => room.forget());
      try {
        await store.clear();
        store.announce({ knownTo });
      } catch (cause) {
        throw coded(cause, "storage_failed", "The outbox could not be cleared");
      }
    },
  };
  return attach(outbox, "outbox", (client: RoomClient, { user, id, secret }: JoinOptions): void => {
    if (!(user ?? id ?? secret)) {
      const message =
        "An outbox needs a `user`, an `id` or a `secret`, by which the next page knows its own. Nothing is kept";
      reportWhenHeard(client, new SignalboxError("bad_request", message));
      return;
    }
    const scope = JSON.stringify([
      client.url,
      user ? { user } : id ? { id } : { secret },
    ]).normalize();
    const room = new RoomOutbox(store, client, scope);
    rooms.add(room);
    client.closes.add(() => rooms.delete(room));
  });
}
