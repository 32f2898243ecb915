// What was sent, stored, delivered and reported in one history, and the promise that it must keep.
import assert from "node:assert/strict";
import { decodeValue } from "../../protocol/value.ts";

const isWelcome = (packet) =>
  packet instanceof Uint8Array && decodeValue(packet)[0].type === "welcome";

export class Ledger {
  messages = [];
  #gaps = [];
  #cursors = [];
  /** For each client, how many first joins had reached the room by its own. */
  #arrivals = new Map();
  #joins = 0;
  /** For each id, the client that was welcomed last. */
  #holders = new Map();
  #world;
  #server;
  #ttlMs;

  constructor(world, server, ttlMs) {
    this.#world = world;
    this.#server = server;
    this.#ttlMs = ttlMs;
    server.storage.onMail = ({ seq, data }) => {
      const { copies } = this.messages[data.n];
      this.#check(
        !copies.some(({ wipes, lost }) => wipes === server.wipes && !lost),
        `message ${data.n} was stored twice`,
      );
      copies.push({ wipes: server.wipes, restores: server.restores, seq, at: world.now });
    };
  }

  sent(run, to, label) {
    const message = { n: this.messages.length, run, to, label, copies: [], seenBy: new Set() };
    message.readOnly = run.readOnly;
    this.messages.push(message);
    return message;
  }

  /** A client that returns must not take its id from one that came after it. */
  async watchJoin({ id, client, life }, enter, welcomed) {
    const before = this.#holders.get(id);
    // A restore forgets who came when.
    const isOlder =
      life && !this.#server.restores && this.#arrivals.get(before) > this.#arrivals.get(client);
    const isHeld = isOlder && (await this.#isOnline(id));
    if (!isWelcome(await enter())) return;
    welcomed();
    this.#holders.set(id, client);
    if (!life && before !== client) this.#arrivals.set(client, ++this.#joins);
    this.#check(!isHeld, "an older client evicted a newer");
  }

  async #isOnline(id) {
    const { body } = await this.#server.room.ask({ dialect: "plain", request: "presence" });
    return decodeValue(body).some((member) => member.id === id && member.online);
  }

  cursorOffered(run) {
    this.#cursors.push({ run, wipes: this.#server.wipes });
  }

  accepted(message) {
    this.#check(message.copies.length, `message ${message.n} was accepted before it was stored`);
    this.#check(!message.readOnly, "a read-only token sent mail");
    message.accepted = true;
  }

  delivered(run, label, n, { from, user, seq }) {
    const message = this.messages[n];
    this.#check(
      from === message.run.id &&
        (run.version === "0.1" || user === message.run.user) &&
        run.id === message.to &&
        label === message.label,
      `message ${n} went astray`,
    );
    this.#check(
      message.copies.some((copy) => copy.seq === seq),
      `message ${n} has the wrong number`,
    );
    message.seenBy.add(run);
    if (label && run.heldThroughRestore) return message;
    // A wipe takes the record of repeats with it, so what was unconfirmed then is stored once more.
    if (message.copies.length === 1) {
      this.#check(!run.seen.has(message), `a running client saw message ${n} twice`);
      const [own] = message.copies;
      const { wipes } = own;
      for (const other of this.messages) {
        if (other.to !== message.to || other.label !== label) continue;
        const copy = other.copies.find((each) => each.wipes === wipes && !each.lost && !own.lost);
        // A wipe or a restore takes the record of the hook's refusals too.
        const isJudgedAnew = message.wasRefused && !copy;
        if (
          other.run === message.run &&
          other.n > n &&
          other.copies.length === 1 &&
          !isJudgedAnew
        ) {
          this.#check(!run.seen.has(other), `message ${other.n} overtook ${n}`);
        }
        const hasReadPast = other.copies.every((each) => each.lost && each.restores < own.restores);
        this.#check(
          !(hasReadPast && run.seen.has(other)),
          `message ${n} came before the gap for a restore`,
        );
        if (copy?.seq < seq && !other.seenBy.size) {
          this.#check(
            this.#expired(other, copy),
            `message ${n} came before the gap for ${other.n}`,
          );
        }
      }
      if (run.wipes !== undefined && wipes > run.wipes)
        this.#check(false, `message ${n} came before the gap for a wipe`);
    }
    run.seen.add(message);
    return message;
  }

  gap(run, gap) {
    const { wipes, restores } = this.#server;
    if (gap.reason === "reset" && restores) {
      run.seen.clear();
      // Mail that waits for a listener is handed over after this gap, and may then come again.
      run.heldThroughRestore ||= !run.listening;
    }
    if (gap.reason === "reset") return this.#check(wipes || restores, "a reset, with no wipe");
    const stale = ({ seq, at }) => seq === gap.last && at + this.#ttlMs <= this.#world.now;
    const caused = this.messages.some(({ to, copies }) => to === run.id && copies.some(stale));
    this.#check(caused, "a gap, though nothing had expired");
    this.#gaps.push({ ...gap, to: run.id, wipes: run.wipes, at: this.#world.now });
  }

  /** An accepted message that has not been handled, and for which nothing says why. */
  missing() {
    return this.messages.find((message) => {
      const isOwed = message.accepted || (message.wasKept && message.copies.length);
      if (!isOwed || message.handled) return false;
      const copy = message.copies.at(-1);
      // `accepted` has complained of this.
      if (!copy) return false;
      if (copy.wipes !== this.#server.wipes || copy.lost) return false;
      return !this.#expired(message, copy) && !this.#cutShort(message, copy);
    });
  }

  /**
   * Not promised: a dead run's hello was held up across a wipe, and its cursor then acknowledged a
   * message that a later run had been given and had not finished.
   */
  #cutShort({ to, seenBy }, { wipes, seq }) {
    const covers = ({ id, ended, joined, deliveredUpTo }) =>
      id === to && ended && !joined && deliveredUpTo >= seq;
    return seenBy.size > 0 && this.#cursors.some((each) => each.wipes < wipes && covers(each.run));
  }

  #expired({ to }, { wipes, seq, at }) {
    return this.#gaps
      .filter((gap) => gap.to === to && gap.wipes === wipes && gap.at >= at)
      .some(({ first, last }) => first <= seq && seq <= last);
  }

  /** Collected, not thrown: the client would catch an exception from a handler. */
  #check(holds, complaint) {
    if (!holds) this.#world.faults.push(complaint);
  }

  /** What the room has counted as it went along is what its tables hold. */
  verifyCounts({ mail: { bytes } }) {
    const { storage } = this.#server;
    assert.equal(bytes, storage.total("mail").bytes, "the mailboxes are miscounted");
    assert.equal(storage.state()?.mail.usage?.bytes ?? bytes, bytes, "the room is miscounted");
  }

  verify() {
    assert.deepEqual(this.#world.faults, []);
    assert.equal(this.missing()?.n, undefined, "an accepted message was lost in silence");
  }
}
