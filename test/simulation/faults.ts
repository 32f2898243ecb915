// What can go wrong in a history. Each fault strikes one run, or with `all`, every run.
import { ON_HTTP, ON_SOCKETS } from "./middleboxes.ts";

export const TTL_SECONDS = 90;

function goOffline(world, run, ms) {
  run.network.online = false;
  run.network.cut();
  world.after(ms, () => {
    run.network.online = !run.ended;
  });
}

export const FAULTS = {
  "a cut": {
    weight: 3,
    strike: ({ world }, { network }) =>
      network.cut({ tellClient: world.chance(0.8), tellServer: world.chance(0.6) }),
  },
  "a stall": {
    weight: 2,
    strike: ({ world }, { network }) => network.stall(world.int(world.pick([500, 30_000]))),
  },
  "lost answers": { weight: 2, strike: (_, { network }) => network.loseAnswers() },
  "a lost welcome": {
    weight: 1.5,
    strike(_, { network }) {
      network.losesWelcome = true;
      network.cut();
    },
  },
  "a time offline": {
    weight: 1,
    strike: ({ world }, run) =>
      goOffline(world, run, world.int(world.pick([5000, 2000 * TTL_SECONDS]))),
  },
  "a middlebox": {
    weight: 1,
    strike({ world }, { network, version }) {
      const middlebox = world.pick([{}, ...Object.values({ ...ON_SOCKETS, ...ON_HTTP })]);
      // Earlier clients take any echo for the answer to all that they have sent, and then wait for ever.
      if (version !== "today" && middlebox === ON_SOCKETS["passes only heartbeats upwards"]) return;
      network.middlebox = middlebox;
      if (world.chance(0.5)) network.cut();
    },
  },
  "a dropped message": {
    weight: 1.5,
    strike(history, run) {
      // Earlier versions do not notice, and nor does a client that one of them has welcomed.
      if (history.versions.length > 1) return;
      run.network.drops[history.world.pick(["up", "down", "down"])] = 1 + history.world.int(4);
    },
  },
  "a slow link": {
    weight: 0.6,
    strike({ world }, { network }) {
      for (const way of [network.up, network.down]) {
        way.bytesPerMs = world.pick([10, 100, Infinity]);
        way.latencyMs = world.pick([1, 200, 800]);
        way.queueBytes = world.pick([0, 1 << 20]);
      }
    },
  },
  "a clock that jumps": {
    weight: 0.5,
    strike({ world }, { machine, version }) {
      if (version !== "0.1") machine.skewMs = world.int(20_000_000) - 10_000_000;
    },
  },
  "a page that is left, and comes back": {
    weight: 0.7,
    strike(history, run) {
      const { world } = history;
      history.send(run);
      run.machine.dispatch("pagehide", { persisted: world.chance(0.7) });
      history.send(run);
      history.useFeeds(run, "publish");
      const restore = () => world.runAs(run.machine, () => run.machine.dispatch("pageshow"));
      world.after(world.int(world.pick([50, 20_000])), restore);
    },
  },
  "another token": { weight: 0.7, strike: (history, run) => history.setToken(run) },
  "a revocation": {
    weight: 0.4,
    all: true,
    strike: ({ world, owner }) => owner.revoke(world.pick(["ann", "bo"])),
  },
  "a webhook that fails": {
    weight: 0.6,
    all: true,
    strike({ world, owner }) {
      owner.downUntil = world.now + world.int(world.pick([2000, 60_000]));
    },
  },
  "a store that is full": {
    weight: 0.2,
    all: true,
    strike({ world, browser }) {
      browser.failures = 1 + world.int(5);
    },
  },
  "an outbox that is cleared": {
    weight: 0.3,
    all: true,
    strike(history, run) {
      if (!run.outbox || run.ended) return;
      history.mayLackKept = true;
      history.send(run);
      run.outbox.clear();
      history.send(run);
    },
  },
  "its own crash": { weight: 1.5, strike: (history, run) => history.restart(run, true) },
  "its own close": { weight: 0.7, strike: (history, run) => history.restart(run, false) },
  "a rival": { weight: 0.7, strike: (history, run) => history.startRival(run.id) },
  "a rival while it is offline": {
    weight: 0.5,
    strike(history, run) {
      goOffline(history.world, run, history.world.int(5000));
      history.startRival(run.id);
    },
  },
  hibernation: { weight: 3, all: true, strike: ({ server }) => server.hibernate() },
  "a crash": {
    weight: 1.5,
    all: true,
    strike: ({ world, server }) => server.crash(world.int(3000)),
  },
  "a deploy": { weight: 1, all: true, strike: ({ server }) => server.deploy() },
  "a write that fails": {
    weight: 0.4,
    all: true,
    strike: ({ world, server }) => server.version === "0.1" || server.failWrite(world.int(4)),
  },
  "a deleted entry": { weight: 0.5, all: true, strike: ({ feeds }) => feeds.delete(false) },
  "a deleted feed": { weight: 0.4, all: true, strike: ({ feeds }) => feeds.delete(true) },
  "a feed that is deleted under a publisher": {
    weight: 0.3,
    strike(history, run) {
      history.useFeeds(run, "publish");
      history.world.after(history.world.int(60), () => history.feeds.delete(true));
    },
  },
  "a backup": { weight: 1, all: true, strike: (history) => history.backUp() },
  "a restore": { weight: 0.8, all: true, strike: (history) => history.restore() },
  "a wipe": {
    weight: 0.4,
    all: true,
    strike: ({ world, server }) => server.crash(world.int(3000), { wipe: true }),
  },
  "a wipe, and a lost welcome": {
    weight: 0.3,
    all: true,
    strike({ server }, { network }) {
      network.losesWelcome = true;
      server.crash(0, { wipe: true });
    },
  },
};
