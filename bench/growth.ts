// Signalbox beside itself: backlogs, big rooms, many rooms, encryption and WebRTC.
import { randomBytes, randomUUID } from "node:crypto";
import { secretsOf } from "../client/e2ee/identity.ts";
import { createIdentity, createKey, secure } from "../client/e2ee/index.ts";
import { openLetter, sealLetter } from "../client/e2ee/letters.ts";
import { joinRoom } from "../client/index.ts";
import { encodeValue } from "../protocol/value.ts";
import { startSignalbox } from "../test/support/server.ts";
import { gather, timeArrival } from "./crowd.ts";
import { audience, catchUp } from "./feeds.ts";
import { expecting, interleave, range, texts, timed } from "./measure.ts";
import { raceHooks, raceWebhooks } from "./owner.ts";
import { startPage, timeSetUps } from "./set-ups.ts";

const TEXTS = texts(100_000);
const LETTER = encodeValue(TEXTS[0]);

/** A burst to a reader who is here, or a backlog that was stored before the reader joins. */
async function drain(url, count, backlog) {
  const room = randomUUID();
  const messages = TEXTS.slice(0, count);
  const { onData, upTo } = expecting(messages);
  const members = [await joinRoom(url, room)];
  const write = () => {
    for (const message of messages) members[0].send("reader", message);
    return members[0].flush();
  };
  const read = async () => {
    members.push(await joinRoom(url, room, { id: "reader" }));
    members[1].onMessage(onData);
  };
  await (backlog ? write() : read());
  const ms = await timed(() => Promise.all([backlog ? read() : write(), upTo()]));
  await members[0].flush();
  for (const member of members) member.close();
  return { "messages/s": (count * 1000) / ms };
}

/** The same number of lone durable messages at any size, on a server of their own. */
async function populate(own, rooms, size) {
  const crowd = own(await gather(own(await startSignalbox()).url, rooms, size));
  return async () => ({ "ms a message": (await crowd.passAround(4000 / (rooms * size))) / 4000 });
}

async function channel(url, messages, key) {
  const room = randomUUID();
  const members = await Promise.all(["a", "b"].map((id) => joinRoom(url, room, { id })));
  const plain = [members[0].channel("b"), members[1].channel("a")];
  const [from, to] = key ? await Promise.all(plain.map((tx) => secure(tx, { key }))) : plain;
  const { onData, upTo } = expecting(messages);
  to.onMessage(onData);
  const ms = await timed(() => {
    for (const message of messages) from.send(message);
    return upTo();
  });
  await from.flush();
  for (const member of members) member.close();
  return (messages.length * 1000) / ms;
}

async function securedBeside(own, messages, unit, scale) {
  const { url } = own(await startSignalbox());
  const run = (key) => async () => ({ [unit]: scale * (await channel(url, messages, key)) });
  return { plain: run(), "secure()": run(createKey()) };
}

async function arrive() {
  const server = await startSignalbox();
  const { crowd, ...figures } = await timeArrival(server.url, 1000);
  // The server first, so that nobody is told of a thousand leaves.
  const stopped = server.dispose();
  crowd.close();
  await stopped;
  return figures;
}

async function letters(to, from) {
  const ms = await timed(async () => {
    for (const n of range(200))
      await openLetter(to, await sealLetter(to.address, { id: `${n}`, data: LETTER }, from));
  });
  return { ms: ms / 200 };
}

const COMPARISONS = {
  async "Draining a backlog"(own) {
    const { url } = own(await startSignalbox());
    return {
      "a burst of 100,000": () => drain(url, 100_000, false),
      "a backlog of 10,000": () => drain(url, 10_000, true),
      "a backlog of 100,000": () => drain(url, 100_000, true),
      "a feed of 100,000": () => catchUp(url, TEXTS),
    };
  },
  async "A feed to 900 readers, beside 100 others"(own) {
    const entrant = async (stalling) => {
      const { burst } = own(await audience(own(await startSignalbox()).url, stalling));
      return () => burst(1000);
    };
    return { "that read": await entrant(false), "that do not": await entrant(true) };
  },
  "Messages in bulk, past a hook": raceHooks,
  "An entry, one way, beside a webhook": raceWebhooks,
  "A crowd joins one room": () => ({ "1,000 members": arrive }),
  "Members of one room": async (own) => ({
    "100 members": await populate(own, 1, 100),
    "1,000 members": await populate(own, 1, 1000),
  }),
  "Rooms of two": async (own) => ({
    "100 rooms": await populate(own, 100, 2),
    "1,000 rooms": await populate(own, 1000, 2),
  }),
  "Encrypted 256-byte messages": (own) =>
    securedBeside(own, TEXTS.slice(0, 50_000), "messages/s", 1),
  "Encrypted 64 KiB messages": (own) =>
    securedBeside(
      own,
      range(400).map(() => randomBytes(65_536)),
      "MB/s",
      65_536 / 1e6,
    ),
  async "Sealing and opening a letter"() {
    const [to, from] = [secretsOf(await createIdentity()), secretsOf(await createIdentity())];
    return { anonymous: () => letters(to), "with its sender proved": () => letters(to, from) };
  },
  async "From connectPeer to a direct channel"(own) {
    const [server, page] = [own(await startSignalbox()), own(await startPage())];
    return { "in Chromium": () => timeSetUps(page, server) };
  },
};

export async function runGrowth(rounds, wanted) {
  const rows = [];
  for (const [title, prepare] of Object.entries(COMPARISONS).filter(([title]) => wanted(title))) {
    const things = [];
    const own = (thing) => things[things.push(thing) - 1];
    try {
      rows.push(...(await interleave(title, await prepare(own), rounds)));
    } finally {
      // Servers first, so that nobody is told of a thousand leaves.
      for (const thing of things) await thing.dispose?.();
      for (const thing of things) thing.close?.();
    }
  }
  return rows;
}
