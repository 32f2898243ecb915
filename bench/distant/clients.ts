// Runs on the near side of the link, and gives its parent the rows of the table.
import { randomBytes, randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { joinRoom, openFeed, openRoom } from "../../client/index.ts";
import { relayObjectAt, signalboxAt } from "../contenders.ts";
import { expecting, interleave, quantile, range, texts, timed, wantedBy } from "../measure.ts";
import { inRoom } from "../races.ts";
import { raceSetUps } from "./set-ups.ts";

const { servers, rounds, words } = JSON.parse(process.argv[2]);
const [ours, theirs] = [signalboxAt(servers.signalbox), relayObjectAt(servers.party)];
const HISTORY = texts(50);

/** The median time from a send to its arrival. */
async function steady(relay) {
  const messages = texts(100);
  const room = randomUUID();
  const { onData, upTo } = expecting(messages);
  const [sentAt, times] = [[], []];
  const sender = await relay.join(room, "0", () => {});
  const reader = await relay.join(room, "1", (data) => {
    times.push(performance.now() - sentAt[times.length]);
    onData(data);
  });
  for (const message of messages) {
    sentAt.push(performance.now());
    sender.send(message);
    await sleep(20);
  }
  await upTo();
  for (const member of [sender, reader]) await member.close();
  return quantile(times, 0.5);
}

function afterPause(relay) {
  const messages = range(2).map(() => randomBytes(1e6));
  return inRoom(relay, messages, 1, async (sender, arrival) => {
    const carry = (n) =>
      timed(() => Promise.all([arrival(n + 1), sender.send(messages[n])]).then());
    await carry(0);
    await sleep(3000);
    return carry(1);
  });
}

function burst(relay, count) {
  const messages = texts(count);
  return inRoom(relay, messages, 1, (sender, arrival) =>
    timed(() => {
      for (const message of messages) sender.send(message);
      return arrival();
    }),
  );
}

/** `enter` gives something to close, and calls its second argument for each entry. */
async function history(relay, enter) {
  const room = randomUUID();
  const host = await (relay.joinFeed ?? relay.join)(room, "0", () => {});
  if (relay.joinFeed) await Promise.all(HISTORY.map((text) => host.broadcast(text)));
  const { onData, upTo } = expecting(HISTORY);
  const started = performance.now();
  const member = await enter(room, onData);
  const ms = (await upTo()) - started;
  for (const each of [member, host]) await each.close();
  return ms;
}

const ourHistory = (open) =>
  history(ours, async (name, onData) => {
    const room = await open(servers.signalbox.url, name);
    openFeed(room).subscribe(onData, { last: 50 });
    return room;
  });
const theirHistory = () =>
  history(theirs, (name, onData) => theirs.join(name, "1", onData, "history"));
const both = (work) => [() => work(ours), () => work(theirs)];

const RACES = {
  "50 stored messages a second, one way": both(steady),
  "1 MB after a pause of 3 s": both(afterPause),
  "A burst of 5,000 on a new link": both((relay) => burst(relay, 5000)),
  "A burst of 50,000 on a new link": both((relay) => burst(relay, 50_000)),
  "A join with the last 50 entries": [() => ourHistory(openRoom), theirHistory],
  "The same, after `await joinRoom`": [() => ourHistory(joinRoom), theirHistory],
};

const wanted = (title) => wantedBy(words)(`distant ${title}`);
const rows = [];
for (const [title, works] of Object.entries(RACES).filter(([title]) => wanted(title))) {
  const [Signalbox, party] = works.map((work) => async () => ({ ms: await work() }));
  rows.push(...(await interleave(title, { Signalbox, "PartyServer, tuned": party }, rounds)));
}
if (wanted("WebRTC")) rows.push(...(await raceSetUps(servers, rounds)));
process.send(rows);
