// One history: real clients and the room's real rules, under faults drawn from a seed.
import assert from "node:assert/strict";
import { outboxIn } from "../../client/offline/outbox.ts";
import { Budget } from "../../durable-objects/connection/budget.ts";
import { Memory } from "../../durable-objects/connection/memory.ts";
import { batchCache } from "../../durable-objects/log/batch-cache.ts";
import { PresenceBatcher } from "../../durable-objects/room/presence-batcher.ts";
import { Browser } from "./browser.ts";
import { CLIENTS, enter, OTHER_SIDE } from "./clients.ts";
import { FAULTS, TTL_SECONDS } from "./faults.ts";
import { FeedLedger, USERS } from "./feeds.ts";
import { Ledger } from "./ledger.ts";
import { Machine } from "./machine.ts";
import { ON_HTTP, ON_SOCKETS } from "./middleboxes.ts";
import { Network } from "./network.ts";
import { drawOptions, drawToken, idOfSecret, pairOf } from "./options.ts";
import { Owner } from "./owner.ts";
import { SimulatedServer } from "./server.ts";
import { newPageUrl, World } from "./world.ts";

const IDENTITIES = { A: { id: "A" }, B: { id: "B" }, [idOfSecret("c")]: { secret: "c" } };
const IDS = Object.keys(IDENTITIES);
const MIXTURES = [
  ["today", "0.2"],
  ["today", "0.2"],
  ["today", "0.1"],
];
const LABEL = "side";
const STEPS = 50;
const EXPECTED_ERRORS = [
  "mailbox_full",
  "replaced",
  "closed",
  "token_expired",
  "buffer_full",
  "revoked",
];

/** The room's own refusals, after which nothing is kept. */
const FINAL = /forbidden|too_large|room_full|gap|rejected/;

const isKept = ({ lost }) => !lost;

/** Not promised: that a transient member is told of a wipe before it has had mail. */
const isOwedNoReset = (run) => run.options.includes("transient") && !run.network.hello.after;

class History {
  runs = [];
  /** The latest run of each id. */
  current = new Map();
  /** Which options have met which faults. */
  pairs = new Set();

  constructor(world) {
    this.world = world;
    /** The versions that its clients, and at first its object, may have. */
    this.versions = world.pick([...Array(7).fill(["today"]), ...MIXTURES]);
    const MAX_MAILBOX_BYTES = world.pick([1500, 20_000, 32 << 20]);
    const SOCKET_FRAMES_PER_SECOND = world.pick([1, 1000, 1000]);
    this.maxFeedBytes = world.pick([2500, 60_000, 256 << 20]);
    const FEED_TTL_SECONDS = world.pick([10, TTL_SECONDS, 100 * TTL_SECONDS]);
    const version = world.pick(this.versions);
    this.owner = new Owner(world, this, version === "today");
    this.server = new SimulatedServer(
      world,
      {
        MAX_MAILBOX_BYTES,
        SOCKET_FRAMES_PER_SECOND,
        MAX_ROOM_BYTES: world.pick([5000, 256 << 20, 256 << 20]),
        MAIL_TTL_SECONDS: TTL_SECONDS,
        FEED_TTL_SECONDS,
        MAX_FEED_BYTES: this.maxFeedBytes,
        MAX_FEEDS: world.pick([2, 100, 100]),
        MAX_SUBSCRIPTIONS: world.pick([2, 64, 64]),
        MAX_PAGE_ENTRIES: world.pick([6, 1000, 1000]),
        ...this.owner.variables,
      },
      version,
      this.owner.hooks,
    );
    this.server.inflation = world.pick([1, 1, 10_000]);
    // Three members are no crowd, so some rooms are made to gather changes of presence all the same.
    if (world.chance(0.4))
      world.replace(PresenceBatcher.prototype, "waitMs", () => world.pick([0, 50, 500]));
    // Nor do three members have much work or many batches, so some rooms are given less time and memory.
    if (world.chance(0.3)) {
      world.replace(Budget, "slice", 10);
      world.replace(Budget, "unitsPerMs", world.pick([0.2, 2]));
    }
    if (world.chance(0.3)) world.replace(batchCache, "maxBytes", 0);
    if (world.chance(0.3)) world.replace(Memory.prototype, "canSpare", () => false);
    this.transience = world.pick([0, 0, 0.5, 1]);
    /** A lite client hears only the other side, and no label. So then nothing else is sent to the two. */
    this.hasLite = !this.versions.includes("0.1") && world.chance(0.2);
    // Only today's object takes what an earlier page has left.
    this.keeping = this.server.version === "today" ? world.pick([0, 0.5, 1]) : 0;
    this.browser = new Browser(world);
    this.ledger = new Ledger(world, this.server, TTL_SECONDS * 1000);
    this.feeds = new FeedLedger(world, this.server, FEED_TTL_SECONDS * 1000, this.owner);
    for (const id of IDS) this.start(id);
  }

  /** An `heir` has an outbox, this user or none, and the right to write. */
  start(id, deliveredUpTo, heir) {
    const { world, server, ledger } = this;
    const network = new Network(world, server);
    // Version 0.1 does not say when a client first joined.
    if (!this.versions.includes("0.1"))
      network.watchJoin = (ticket, enter) =>
        ledger.watchJoin(ticket.params, enter, () => this.owner.welcomed(ticket));
    const aborter = new AbortController();
    // While two runs contend for an id, the cursor of neither speaks for the other.
    const rival = this.living().some((other) => other.id === id);
    const run = { id, network, deliveredUpTo, aborter, rival, machine: new Machine() };
    /** The messages that it has had since its last reset. */
    run.seen = new Set();
    run.restores = server.restores;
    this.runs.push(run);
    if (deliveredUpTo) ledger.cursorOffered(run);
    this.current.set(id, run);
    run.version = heir ? "today" : world.pick(this.versions);
    run.client = CLIENTS[run.version];
    const isLite = this.hasLite && OTHER_SIDE[id] && !heir && world.chance(0.7);
    const entrances = isLite ? ["lite"] : ["joinRoom", "openRoom"];
    run.entrance = run.version === "today" ? world.pick(entrances) : "joinRoom";
    const isWhole = run.version === "today" && run.entrance !== "lite";
    if (run.entrance !== "lite" && world.chance(0.15))
      network.middlebox = ON_SOCKETS["refuses upgrades"];
    // Version 0.1 knows neither.
    run.user = run.version !== "0.1" && world.chance(0.6) ? world.pick(USERS) : undefined;
    run.readOnly = run.version !== "0.1" && world.chance(0.04);
    run.lacksX = run.version !== "0.1" && server.version === "today" && world.chance(0.1);
    if (heir) Object.assign(run, heir, { readOnly: false, lacksX: false });
    if (heir || (isWhole && world.chance(this.keeping))) run.store = this.browser.openPage();
    const { names, options } = drawOptions(world, {
      user: run.user,
      readOnly: run.readOnly,
      lacksX: run.lacksX,
      network,
      identity: IDENTITIES[id],
      isLite: run.entrance === "lite",
      deliveredUpTo,
      signal: aborter.signal,
      outbox: run.store && outboxIn(run.store),
      transient: world.chance(this.transience) && server.version !== "0.1",
    });
    run.options = [...names, run.entrance];
    run.meta = options.meta;
    run.outbox = options.outbox;
    world.runAs(run.machine, () => {
      const entered = enter(run, newPageUrl(), options);
      if (!entered.then) return this.use(run, entered);
      entered.then(
        (room) => this.use(run, room),
        () => {
          run.ended = true;
        },
      );
    });
  }

  use(run, room) {
    const { world, ledger } = this;
    const { network } = run;
    run.room = room;
    const learnWipes = () => {
      run.wipes = network.heardWipes;
    };
    const up = () => {
      if (!run.joined || isOwedNoReset(run)) learnWipes();
      if (network.heardWipes !== run.wipes)
        world.faults.push("a wipe gave a running client no gap");
      run.joined ??= { wipes: run.wipes };
    };
    if (run.entrance !== "openRoom") up();
    room.onUp(up);
    room.onGap((gap) => {
      if (gap.reason === "reset") learnWipes();
      if (!run.ended) ledger.gap(run, gap);
    });
    room.onError(({ code, cause }) => this.heardError(run, code, cause));
    room.onClose(() => {
      run.ended = true;
      // The ledger counts nothing as handled from here on, so the cursor must not either.
      run.lastCursor = room.deliveredUpTo;
    });
    room.onPresence?.(() => {});
    room.onMessage(this.handler(run, ""));
    if (world.chance(0.5)) this.openChannels(run);
    if (world.chance(0.5)) this.useFeeds(run, "subscribe");
    if (world.chance(0.3)) this.send(run);
    if (world.chance(0.3)) this.useFeeds(run, "publish");
  }

  heardError(run, code, cause) {
    const expected = [
      ...EXPECTED_ERRORS,
      (run.readOnly || (run.lacksX && run.store)) && "forbidden",
      this.owner.hooks.beforeMessage && "rejected",
      !run.joined && "timeout",
      // What an earlier page has left may be refused as a feed's own entries may.
      ...(run.store ? ["storage_failed", "gap", "too_large", "room_full"] : []),
    ];
    if (!expected.includes(code)) this.world.faults.push(cause ?? code);
    if (run.store && !EXPECTED_ERRORS.includes(code)) this.mayLackKept = true;
  }

  /** From now on it has another token, which may take away rights. */
  setToken(run) {
    if (!run.room?.setToken || run.ended) return;
    run.readOnly ||= this.world.chance(0.2);
    run.lacksX ||= this.server.version === "today" && this.world.chance(0.2);
    run.room.setToken(drawToken(this.world, run));
  }

  /** Not promised: that a cursor is judged rightly once a client without it has read a new mailbox. */
  startRival(id) {
    const unjudged = (run) => run.id === id && run.deliveredUpTo && !run.joined;
    if (!this.living().some(unjudged)) this.start(id);
  }

  handler(run, label) {
    return ({ n }, info) => {
      // It may have changed its connection with no word to the app.
      if (isOwedNoReset(run)) run.wipes = run.network.heardWipes;
      const message = this.ledger.delivered(run, label, n, info);
      const finish = () => {
        message.handled ||= !run.ended;
      };
      if (this.world.chance(0.7)) return finish();
      return new Promise((resolve) =>
        this.world.after(this.world.int(2000), () => resolve(finish())),
      );
    };
  }

  openChannels(run) {
    if (!run.room?.channel || run.listening) return;
    run.listening = true;
    for (const peer of IDS) run.room.channel(peer, LABEL).onMessage(this.handler(run, LABEL));
  }

  send(run) {
    const { world, ledger } = this;
    if (!run.room || run.ended) return;
    for (let count = 1 + world.int(world.pick([2, 12])); count > 0; count--) {
      const to = this.hasLite ? (OTHER_SIDE[run.id] ?? run.id) : world.pick(IDS);
      const message = ledger.sent(run, to, !this.hasLite && world.chance(0.3) ? LABEL : "");
      const data = {
        n: message.n,
        padding: new Uint8Array(world.int(world.chance(0.01) ? 60_000 : 300)),
      };
      const channel = message.label && run.room.channel(message.to, LABEL);
      const sending = async () => (channel ? channel.send(data) : run.room.send(message.to, data));
      sending().then(
        () => ledger.accepted(message),
        ({ code }) => {
          message.refused = code;
          if (code === "rejected") this.owner.rejected(message);
        },
      );
    }
  }

  useFeeds(run, action) {
    if (run.room?.channel && !run.ended && run.client.openFeed) this.feeds[action](run);
  }

  /** Ends a run, with or without a last word, and starts the next with or without its cursor. */
  restart(run, crash, heir) {
    const reached = run.joined ? (run.lastCursor ?? run.room.deliveredUpTo) : undefined;
    const cursor = reached ?? run.deliveredUpTo;
    if (crash) {
      run.store?.kill();
      this.noteKept();
      run.network.online = false;
      run.network.cut({ tellServer: this.world.chance(0.5) });
    }
    run.ended = true;
    run.aborter.abort();
    // Not promised: that a bare number is judged rightly after a restore.
    const isSafe = !run.rival && run.restores === this.server.restores;
    this.start(run.id, isSafe && this.world.chance(0.5) ? cursor : undefined, heir);
  }

  /** What the browser keeps now is owed to the room, whatever becomes of its page. */
  noteKept() {
    for (const n of this.browser.kept(true)) this.ledger.messages[n].wasKept = true;
    for (const n of this.browser.kept(false)) this.feeds.entries[n].wasKept = true;
  }

  /** Opens a page that may send what others have left, unless there is one. */
  callHeir() {
    const [batch] = this.browser.batches.values();
    if (!batch) return;
    const { id, user } = batch.identity;
    const own = this.current.get(id ?? IDS[2]);
    const isHeir = (run) =>
      run.store && !run.readOnly && run.user === user && (user || run.id === own.id);
    if (!this.living().some(isHeir)) this.restart(own, false, { user });
  }

  /** Every copy of a message or an entry that has ever been stored. */
  copies = () => [...this.ledger.messages, ...this.feeds.entries].flatMap(({ copies }) => copies);

  kept = () => [...this.ledger.messages, ...this.feeds.entries].filter(({ wasKept }) => wasKept);

  backUp() {
    this.backup = { ...this.server.backUp(), kept: new Set(this.copies().filter(isKept)) };
  }

  /** What was stored since the backup is lost, and what has been deleted since is back. */
  restore() {
    const { backup, server, world } = this;
    // Earlier versions do not notice. Nor can version 0.1's client say that it is the newer.
    if (backup?.wipes !== server.wipes || server.version !== "today") return;
    if (this.versions.includes("0.1")) return;
    if (this.runs.some((run) => run.deliveredUpTo && !run.joined)) return;
    // Not promised: that the loss of an entry is noticed whose cursor an earlier version gave out.
    if (this.copies().some((copy) => copy.version === "0.2" && !backup.kept.has(copy))) return;
    for (const copy of this.copies()) copy.lost = !backup.kept.has(copy);
    server.restore(backup, 1 + world.int(3000));
  }

  step() {
    const { world } = this;
    const run = this.current.get(world.pick(IDS));
    const strike = (name) => {
      for (const { options } of FAULTS[name].all ? this.living() : run.ended ? [] : [run])
        for (const option of options) this.pairs.add(pairOf(option, name));
      FAULTS[name].strike(this, run);
    };
    const actions = [
      [16, () => this.send(run)],
      [1, () => this.openChannels(run)],
      [10, () => this.useFeeds(run, "publish")],
      [3, () => this.useFeeds(run, "subscribe")],
      [1.5, () => this.useFeeds(run, "page")],
      [1, () => this.feeds.post()],
      ...Object.entries(FAULTS).map(([name, { weight }]) => [weight, () => strike(name)]),
    ];
    let draw = world.random() * actions.reduce((sum, [weight]) => sum + weight, 0);
    for (const [weight, action] of actions) {
      draw -= weight;
      if (draw < 0) return world.runAs(run.machine, action);
    }
  }

  living = () => this.runs.filter((run) => !run.ended);

  /** What is still wrong, now that the faults have stopped. */
  unrest() {
    const living = this.living();
    if (living.length !== IDS.length) return "an id has two clients, or none";
    if (living.some(({ room }) => !room?.isConnected)) return "a client is not connected";
    if (living.some(({ room }) => room.bufferedAmount)) return "a client still holds mail";
    if (this.browser.batches.size) return "the browser still keeps something";
    const watchers = living.filter(({ room }) => room.peers);
    if (watchers.some(({ room }) => room.peers.size !== IDS.length - 1)) return "a roster is wrong";
    const metaOf = (id) => living.find((run) => run.id === id)?.meta;
    const knowsMeta = ({ room }) =>
      [...room.peers].every(([id, { meta }]) => meta?.mood === metaOf(id)?.mood);
    if (!watchers.every(knowsMeta)) return "a roster has an old meta";
    if (living.some((run) => run.wipes !== this.server.wipes && !isOwedNoReset(run)))
      return "a wipe went unreported";
    if (this.ledger.missing()) return "an accepted message was lost in silence";
    if (this.server.hasMail()) return "mail is unacknowledged";
    return this.feeds.unrest() ?? this.owner.unrest();
  }

  /** Slow links stay slow, and a middlebox stays as long as it lets one transport through. */
  mend({ network, options, version, entrance, store }) {
    const released = version === "0.1";
    network.online = true;
    // What an earlier page has left goes by HTTP.
    const needsHttp = options.includes("WebSocket") || store;
    const blocksAll = needsHttp && Object.values(ON_HTTP).includes(network.middlebox);
    // Earlier versions may never find out that a socket has passed only its heartbeats.
    if (version !== "today" && network.middlebox.up) network.cut();
    // A message that was dropped is missed only when another follows it.
    if (network.hasDropped) network.cut();
    network.drops = { up: 0, down: 0 };
    if (released || blocksAll || entrance === "lite") network.middlebox = {};
  }

  /** A poll that was left waiting would keep its whole history in memory. */
  async end() {
    for (const run of this.runs) {
      run.ended = true;
      run.network.online = false;
      run.store?.kill();
      run.aborter.abort();
      run.network.cut({ tellServer: false });
    }
    await this.world.advance(100);
    this.server.storage.close();
  }

  async drain() {
    // An object that cannot enforce a token keeps its holder waiting until it is replaced.
    if (this.server.version === "0.1") this.server.deploy();
    for (const run of this.living()) this.mend(run);
    this.browser.failures = 0;
    this.owner.downUntil = 0;
    this.noteKept();
    // A client that the platform has refused stays away for minutes.
    for (let second = 0; second < 700 && (second < 1 || this.unrest()); second++) {
      for (const id of IDS) if (!this.living().some((run) => run.id === id)) this.start(id);
      this.callHeir();
      for (const run of this.living()) this.openChannels(run);
      await this.world.advance(1000);
    }
    this.owner.verify();
    this.ledger.verify();
    assert.equal(this.unrest(), undefined);
    const unsettled = this.ledger.messages.find(({ accepted, refused }) => !accepted && !refused);
    assert.equal(unsettled?.n, undefined, "a send never settled");
    const unsent = this.kept().find(
      ({ copies, refused }) => !copies.length && !this.mayLackKept && !FINAL.test(refused),
    );
    assert.equal(unsent?.n, undefined, "what the browser kept was lost in silence");
  }
}

/** Runs `play` in a world of its own. A failure names the seed that repeats it. */
export async function inWorld(seed, play) {
  const world = new World(seed);
  try {
    return await play(world);
  } catch (error) {
    throw new Error(
      `Seed ${seed} (repeat it: npm run simulate -- --seed ${seed} --count 1): ${error.message}`,
      { cause: error },
    );
  } finally {
    world.end();
  }
}

/** Gives counts of what happened, so that callers can tell that the histories are not empty. */
export const runHistory = (seed) =>
  inWorld(seed, async (world) => {
    const history = new History(world);
    try {
      for (let step = 0; step < STEPS; step++) {
        await world.advance(
          world.int(world.chance(0.01) ? 1500 * TTL_SECONDS : world.pick([1, 40, 40, 1500])),
        );
        history.step();
      }
      history.server.storage.beforeWrite = () => {};
      if (history.server.version === "today") {
        const statistics = await history.server.room.statistics();
        history.ledger.verifyCounts(statistics);
        history.feeds.verifyCounts(statistics, history.maxFeedBytes);
      }
      await history.drain();
      const { messages } = history.ledger;
      const count = (test) => messages.filter(test).length;
      return {
        accepted: count(({ accepted }) => accepted),
        handled: count(({ accepted, handled }) => accepted && handled),
        kept: history.kept().length,
        wipes: history.server.wipes,
        restores: history.server.restores,
        ...history.feeds.counts,
        ...history.owner.counts,
        pairs: history.pairs,
      };
    } finally {
      await history.end();
    }
  });
