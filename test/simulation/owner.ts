// The owner of one history's room: a `beforeMessage` that may refuse or await, a webhook that may fail, and
// revocations. And what is promised to that owner.
import { keyOf } from "../../protocol/feeds.ts";

const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

export class Owner {
  hooks = {};
  variables = {};
  counts = { rejected: 0, events: 0, eventsLost: 0 };
  /** Until this time, the webhook fails. */
  downUntil = 0;
  /** By user: when it was last revoked, in a room that has not been wiped or restored since. */
  #revoked = new Map();
  /** The messages and entries that the hook has admitted at least once. */
  #admitted = new Set();
  /** By id, the events that the webhook has taken. */
  #events = new Map();
  #world;
  #history;

  constructor(world, history, isToday) {
    this.#world = world;
    this.#history = history;
    if (isToday && world.chance(0.3))
      this.#addHook(world.pick([0, 0.02, 0.2]), world.pick([0, 0.05, 0.5]));
    if (isToday && world.chance(0.3)) this.#addWebhook();
  }

  /** It judges anew each time, so a repeat may get another verdict. */
  #addHook(refusing, awaiting) {
    const world = this.#world;
    this.hooks.beforeMessage = ({ kind, data }) => {
      const decide = () => {
        if (!world.chance(refusing)) return !!this.#admitted.add(`${kind} ${data.n}`);
        if (kind === "mail") this.#history.ledger.messages[data.n].wasRefused = true;
        if (world.chance(0.2)) throw new Error("The hook has failed");
        return "No";
      };
      if (!world.chance(awaiting)) return decide();
      return world.chance(0.01)
        ? new Promise(() => {})
        : sleep(world.int(world.pick([5, 1500]))).then(decide);
    };
  }

  #addWebhook() {
    const world = this.#world;
    this.variables = {
      WEBHOOK_URL: "https://owner.test/",
      WEBHOOK_SECRET: `whsec_${"A".repeat(32)}`,
      WEBHOOK_EVENTS: world.pick(["*", "entry.*,mail.waiting"]),
      MAX_EVENT_BYTES: world.pick([1500, 64 << 20]),
    };
    // WebCrypto's answers would not wait for the clock.
    for (const method of ["importKey", "sign"])
      world.replace(crypto.subtle, method, async () => new ArrayBuffer(32));
    world.replace(globalThis, "fetch", async (_url, { body, signal }) => {
      const fate =
        world.now < this.downUntil ? world.pick(["refuse", "hang", "lose the answer"]) : "take";
      if (fate === "take" || fate === "lose the answer") this.#take(JSON.parse(body).data.events);
      if (fate === "hang")
        await new Promise((_, reject) => signal.addEventListener("abort", reject));
      await sleep(world.int(300));
      return { ok: fate === "take", status: fate === "take" ? 200 : 503, headers: new Map() };
    });
  }

  #take(events) {
    for (const event of events) {
      const known = this.#events.get(event.id);
      this.#check(
        !known || JSON.stringify(known) === JSON.stringify(event),
        "two events have one id",
      );
      if (known) continue;
      this.#events.set(event.id, event);
      this.counts[event.type === "events.lost" ? "eventsLost" : "events"] += event.count ?? 1;
      if (event.type !== "entry.published") continue;
      const entry = this.#history.feeds.entries[event.data.n];
      const copy = entry.copies.find(({ seq, at }) => seq === event.seq && at === event.time);
      const isRight =
        copy && keyOf(entry.name) === keyOf({ label: event.label, user: event.owner });
      this.#check(
        isRight && entry.from === event.from && entry.user === event.user,
        `the event of entry ${entry.n} is wrong`,
      );
      const overtook = (other) =>
        other.announcedIn === this.#era() &&
        !other.lost &&
        other.life === copy.life &&
        other.seq > copy.seq;
      this.#check(
        !copy || copy.lost || copy.wasAnnounced || !this.#copies().some(overtook),
        "events came out of order",
      );
      // A restore brings back events that had been given up.
      if (copy) Object.assign(copy, { wasAnnounced: true, announcedIn: this.#era() });
    }
  }

  #copies = () => this.#history.feeds.entries.flatMap(({ copies }) => copies);

  async revoke(user) {
    const { server } = this.#history;
    if (server.version !== "today" || !server.up) return;
    const revocation = { at: this.#world.now, era: this.#era() };
    const isDone = await server.room.revoke(user, false).then(
      () => true,
      () => false,
    );
    if (isDone) this.#revoked.set(user, revocation);
  }

  /** A ticket has been welcomed. */
  welcomed({ sub, issuedAt }) {
    const { at, era } = this.#revoked.get(sub) ?? {};
    this.#check(
      era !== this.#era() || issuedAt >= at || at === this.#world.now,
      "a revoked token was admitted",
    );
  }

  #era = () => `${this.#history.server.wipes} ${this.#history.server.restores}`;

  /** Its sender has been told that it was refused. */
  rejected(item) {
    this.counts.rejected++;
    item.rejectedIn = this.#era();
  }

  /** What is still wrong, now that the faults have stopped. */
  unrest() {
    const { server } = this.#history;
    if (!this.variables.WEBHOOK_URL) return undefined;
    const unheard = this.#copies().filter(
      (copy) => copy.wipes === server.wipes && !copy.lost && !copy.wasAnnounced && !copy.wasDeleted,
    );
    return unheard.length > this.counts.eventsLost ? "an event was lost uncounted" : undefined;
  }

  verify() {
    const { ledger, feeds, server } = this.#history;
    if (!this.hooks.beforeMessage) return;
    for (const [kind, items] of Object.entries({ mail: ledger.messages, entry: feeds.entries })) {
      for (const { n, copies, rejectedIn } of items) {
        this.#check(
          !copies.length || this.#admitted.has(`${kind} ${n}`),
          `${kind} ${n} was stored unasked`,
        );
        // A feed that is dropped takes its record of repeats with it.
        const isStored = copies.some(
          ({ wipes, restores }) => `${wipes} ${restores}` === rejectedIn,
        );
        this.#check(
          !isStored || (kind === "entry" && server.storage.dropped),
          `${kind} ${n} was refused, and stored`,
        );
      }
    }
  }

  #check(holds, complaint) {
    if (!holds) this.#world.faults.push(complaint);
  }
}
