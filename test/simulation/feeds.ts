// The feeds of one history: who published and read what, and the promise that they must keep.
import { keyOf, positionOf } from "../../protocol/feeds.ts";

export const USERS = ["ann", "bo"];
const NAMES = [{}, {}, {}, { label: "x" }, { user: "ann" }];
const REFUSALS =
  /closed|buffer_full|forbidden|too_large|room_full|unsupported_version|replaced|token_expired|revoked|rejected/;

export class FeedLedger {
  /** All that was published. Each has a copy for every time that it was stored. */
  entries = [];
  readers = [];
  counts = { entriesRead: 0, feedGaps: 0, pages: 0 };
  #copies = [];
  /** The copies whose cursors have been given out, by those. */
  #cursors = new Map();
  #unansweredPages = new Set();
  #world;
  #server;
  #owner;

  constructor(world, server, ttlMs, owner) {
    this.#owner = owner;
    this.#world = world;
    this.#server = server;
    this.ttlMs = ttlMs;
    server.storage.onEntry = ({ seq, at, data }, { name, epoch }) =>
      this.#store(this.entries[data.n], name, { life: epoch, seq, at });
  }

  publish(run) {
    const world = this.#world;
    const name = world.pick(NAMES);
    const feed = this.#open(run, name);
    for (let count = 1 + world.int(world.pick([1, 1, 12])); count > 0; count--) {
      const isForbidden = run.readOnly || (run.lacksX && name.label);
      const entry = this.#add(name, { run, from: run.id, user: run.user, isForbidden });
      const padding = new Uint8Array(world.int(world.chance(0.01) ? 40_000 : 300));
      feed.publish({ n: entry.n, padding }).then(
        (published) => this.#accept(entry, published),
        ({ code }) => {
          Object.assign(entry, { settled: true, refused: code });
          if (code === "rejected") this.#owner.rejected(entry);
        },
      );
    }
    feed.close();
  }

  /** A backend publishes, or repeats an earlier request. */
  async post() {
    const world = this.#world;
    const again = world.chance(0.5) && this.entries.findLast(({ run }) => !run);
    const entry = again || this.#add(world.pick(NAMES), { from: "backend", settled: true });
    const reply = await this.#asOperator(() =>
      this.#server.post("publish", `{"n":${entry.n}}`, { feed: entry.name, key: `${entry.n}` }),
    );
    if (reply) this.#accept(entry, reply);
  }

  subscribe(run) {
    const world = this.#world;
    const name = world.pick(NAMES);
    const cursor = world.pick([...this.#cursors.keys(), undefined]);
    const options = world.pick([{}, {}, { last: 3 }, { last: Infinity }, { after: cursor }]);
    const reader = {
      run,
      name,
      place: this.#cursors.get(options.after),
      foreign: options.after !== undefined,
      isForbidden: run.lacksX && name.label,
      seen: new Set(),
      gaps: [],
      /** It is owed its own run's entries from this one on, and everyone's from this time on. */
      firstOwn: this.entries.length,
      owedFrom: run.room.isConnected || !run.joined ? Infinity : world.now,
    };
    const feed = this.#open(run, name, () => {
      reader.stopped = true;
    });
    feed.onGap((gap) => this.#gap(reader, gap));
    const stop = feed.subscribe((data, info) => this.#read(reader, data, info), options);
    this.readers.push(reader);
    if (!world.chance(0.15)) return;
    world.after(world.int(5000), () => {
      reader.stopped = true;
      stop();
    });
  }

  page(run) {
    const world = this.#world;
    const name = world.pick(NAMES);
    const feed = this.#open(run, name);
    const before = world.chance(0.5) ? world.pick([...this.#cursors.keys()]) : undefined;
    const limit = 1 + world.int(8);
    const gaps = [];
    feed.onGap((gap) => gaps.push(gap));
    this.#unansweredPages.add(feed);
    const check = ({ entries, more }) => {
      this.counts.pages++;
      this.#check(entries.length <= limit, "a page is too long");
      this.#check(!more || gaps.length || entries.length === limit, "a page is short");
      const next = before && entries.length ? [positionOf(before).seq] : [];
      const numbers = [...entries.map(({ seq }) => seq), ...next];
      entries.forEach(({ data, ...info }, index) => {
        this.#identify(run, name, data, info);
        const after = numbers[index + 1] ?? info.seq + 1;
        const told = gaps.some(({ first, last }) => first < after && last > info.seq);
        this.#check(after === info.seq + 1 || (after > info.seq && told), "a page has a hole");
      });
    };
    feed
      .history({ before, limit })
      .then(check, () => {})
      .then(() => this.#unansweredPages.delete(feed));
  }

  /** The operator deletes a feed, or one of its latest entries. */
  delete(wholeFeed) {
    const name = this.#world.pick(NAMES);
    const copy = this.#world.pick(this.#copiesOf(name).slice(-5));
    if (!copy) return;
    // It may be of an earlier life, whose numbers have been given out again.
    for (const each of this.#copiesOf(name))
      each.wasDeleted ||= !wholeFeed && each.seq === copy.seq;
    this.#asOperator((room) => room.deleteFromFeed(name, wholeFeed ? undefined : copy.seq));
  }

  /** What is still wrong, now that the faults have stopped. */
  unrest() {
    if (this.entries.some(({ settled }) => !settled)) return "a publish never settled";
    if (this.#unansweredPages.size) return "a page never came";
    for (const reader of this.readers) {
      if (reader.stopped || reader.run.ended) continue;
      const lost = this.#copiesOf(reader.name).find((copy) => this.#misses(reader, copy));
      if (lost) return `entry ${lost.entry.n} was lost in silence`;
    }
  }

  /** What the room has counted as it went along is what its table holds. */
  verifyCounts({ feeds }, maxBytes) {
    const held = this.#server.storage.total("entries");
    for (const key of ["bytes", "entries"]) {
      const counted = feeds.reduce((sum, feed) => sum + feed[key], 0);
      this.#check(counted === held[key], `the feeds' ${key} are miscounted`);
    }
    this.#check(held.bytes <= 1.125 * maxBytes, "the feeds are too large");
  }

  #misses(reader, copy) {
    const { run, place, seen, gaps } = reader;
    const owed =
      (copy.entry.run === run && copy.entry.n >= reader.firstOwn && !reader.foreign) ||
      (copy.at > reader.owedFrom && !reader.foreign) ||
      (place?.life === copy.life && place.seq < copy.seq);
    // Not promised: that a gap begins early enough, if a restored feed was trimmed past its reader.
    const begins = (first) => first <= copy.seq || (copy.restores && !this.#isKept(copy));
    const covers = ({ reason, first, last, at }) =>
      at >= copy.at &&
      (reason === "reset" ? !this.#isKept(copy) : begins(first) && copy.seq <= last);
    // Not promised: that a transient member is told of a wipe before it has had anything.
    const hadAny = [...seen].some(({ life }) => life === copy.life);
    const excused = run.options.includes("transient") && !hadAny && copy.wipes < this.#server.wipes;
    if (copy.wipes < run.joined.wipes) return false;
    return owed && !seen.has(copy) && !gaps.some(covers) && !excused;
  }

  #store(entry, name, { life, seq, at }) {
    const { wipes, restores, version } = this.#server;
    const previous = this.#copyAt(life, seq - 1);
    const copy = { entry, life, seq, at, wipes, restores, version, previous };
    this.#check(keyOf(name) === keyOf(entry.name), `entry ${entry.n} went astray`);
    // A feed that is dropped takes its record of repeats with it. The record of keys is the room's.
    const twice = entry.copies.some(
      (other) => !other.lost && (entry.run ? other.life === life : other.wipes === wipes),
    );
    this.#check(!twice, `entry ${entry.n} was stored twice`);
    const overtaken = this.#copiesOf(name).find(
      (other) =>
        other.life === life &&
        entry.run &&
        other.entry.run === entry.run &&
        other.entry.n > entry.n,
    );
    this.#check(!overtaken, `entry ${entry.n} was overtaken`);
    this.#check(!this.#copyAt(life, seq), "a number was given twice");
    this.#copies.push(copy);
    entry.copies.push(copy);
  }

  #accept(entry, { seq, cursor }) {
    this.#check(this.#copyOf(entry, seq, cursor), `entry ${entry.n} was given the wrong place`);
    this.#check(!entry.isForbidden, "a token published without the right to");
    entry.settled = true;
  }

  #identify(run, name, { n }, { from, user, seq, time, cursor }) {
    const entry = this.entries[n];
    const copy = this.#copyOf(entry, seq, cursor, time);
    const right = copy && keyOf(entry.name) === keyOf(name);
    this.#check(
      right && entry.from === from && entry.user === user,
      `entry ${n} is not what was stored`,
    );
    this.#check(!name.user || name.user === run.user, "another user's feed was read");
    return copy;
  }

  #read(reader, data, info) {
    const copy = this.#identify(reader.run, reader.name, data, info);
    const { place } = reader;
    const follows =
      !place || ((place.life ?? copy.life) === copy.life && place.seq + 1 === copy.seq);
    this.#check(follows, `entry ${data.n} came out of turn`);
    const continues = !place?.entry || copy.previous === place;
    this.#check(continues, `entry ${data.n} came before the gap for a restore`);
    this.#check(!reader.isForbidden, "a token read without the right to");
    this.#check(!reader.stopped, "a subscription went on after its end");
    reader.place = copy;
    reader.seen.add(copy);
    reader.owedFrom = Math.min(reader.owedFrom, this.#world.now);
    this.counts.entriesRead++;
  }

  #gap(reader, gap) {
    const { place } = reader;
    this.counts.feedGaps++;
    reader.gaps.push({ ...gap, at: this.#world.now });
    if (gap.reason === "reset") {
      const { wipes, restores, storage } = this.#server;
      const caused = reader.foreign || wipes || restores || storage.dropped;
      this.#check(caused, "a reset, though no feed was lost");
      reader.owedFrom = Math.min(reader.owedFrom, this.#world.now);
      reader.place = undefined;
      return;
    }
    this.#check(!place || place.seq + 1 === gap.first, "a gap came out of turn");
    // A gap that was on its way at a restore may name what has come back.
    const last = !this.#server.restores && this.#copyAt(place?.life, gap.last);
    this.#check(!last || !this.#isKept(last), "a gap, for an entry that is kept");
    reader.place = { life: place?.life, seq: gap.last };
  }

  #isKept({ life, seq, at }) {
    return at + this.ttlMs > this.#world.now && this.#server.storage.hasEntry(life, seq);
  }

  #copiesOf(name) {
    return this.#copies.filter(({ entry, lost }) => !lost && keyOf(entry.name) === keyOf(name));
  }

  #copyAt(life, seq) {
    return this.#copies.find((copy) => copy.life === life && copy.seq === seq && !copy.lost);
  }

  /** The copy that a cursor stands for. Each has one cursor, which is no other's. */
  #copyOf(entry, seq, cursor, time) {
    const copy =
      this.#cursors.get(cursor) ??
      entry.copies.findLast(
        (each) =>
          cursor.startsWith(each.life) &&
          each.seq === seq &&
          !each.cursor &&
          [each.at, undefined].includes(time),
      );
    const isRight = copy?.entry === entry && copy.seq === seq && (time ?? copy.at) === copy.at;
    if (!isRight || positionOf(cursor).seq !== seq) return undefined;
    this.#cursors.set(cursor, Object.assign(copy, { cursor }));
    return copy;
  }

  #add(name, fields) {
    const entry = { n: this.entries.length, name, copies: [], ...fields };
    this.entries.push(entry);
    return entry;
  }

  #open(run, name, onRefusal) {
    const feed = run.client.openFeed(run.room, name);
    feed.onError((error) => {
      // A feed that has made way for another takes with it what it knew of repeats.
      const unknown = error.code === "gap" && this.#server.storage.dropped;
      const neverJoined = error.code === "timeout" && !run.joined;
      this.#check(
        unknown || neverJoined || REFUSALS.test(error.code),
        error.cause ?? error.message,
      );
      onRefusal?.();
    });
    return feed;
  }

  async #asOperator(work) {
    if (!this.#server.up) return undefined;
    try {
      return await work(this.#server.room);
    } catch (error) {
      const expected =
        /not_found|room_full|allowance_spent|being upgraded|rejected|deleted meanwhile/;
      this.#check(expected.test(`${error.code} ${error.message}`), error);
    }
  }

  #check(holds, complaint) {
    if (!holds) this.#world.faults.push(complaint);
  }
}
