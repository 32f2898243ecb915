// The worst input that each default limit allows. Each sets its scene, and gives the work to measure.
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { joinRoom, openFeed } from "../client/index.ts";
import { batch, openNative, openSocket } from "../test/support/sockets.ts";
import { audience } from "./feeds.ts";
import { range } from "./measure.ts";

const MiB = 1 << 20;
/** The JSON that takes the most heap for its size: 490 bytes for each of these ten. */
const nested = (count) => `[${'{"34":{}},'.repeat(count)}0]`;
const FOUR_ROOMS = ["r", "s", "t", "u"];
const JSON_TYPE = { "Content-Type": "application/json" };

/** Members that read and throw away. `large` counts what each has had of over 200 KB. */
async function readers(server, count, hello, room = "r") {
  const members = [];
  for (const n of range(count)) {
    const member = await openNative(server, room, { id: `m${n}`, lease: 150_000, ...hello });
    member.large = 0;
    member.socket.removeAllListeners("message").on("message", ({ length }) => {
      if (length > 200_000) member.large++;
    });
    members.push(member);
  }
  return members;
}

async function until(test) {
  while (!test()) await sleep(10);
}

async function broadcast100MiB(sender) {
  for (const _ of range(100)) {
    sender.say({ type: "live", batch: batch(new Uint8Array(MiB)) });
    await sender.ask("due", { type: "sweep" });
  }
}

async function fillRoom(server, room = "r", count = 240) {
  const sender = await joinRoom(server.url, room);
  for (const n of range(count)) await sender.send(`m${n}`, new Uint8Array(MiB));
  sender.close();
}

async function drain(server, id, count, room = "r") {
  const reader = await joinRoom(server.url, room, { id });
  let left = count;
  await new Promise((resolve) => reader.onMessage(() => --left || resolve()));
  reader.close();
}

async function publishToItself(server, space) {
  const guest = await openSocket(`${server.ws}/topics/${space}`);
  guest.say({ type: "subscribe", topic: "t" });
  guest.socket.on("error", () => {}).pause();
  for (const n of range(200)) {
    guest.say({ type: "publish", topic: "t", payload: "x".repeat(1e6) + n });
    await sleep(20);
  }
}

export const EXTREMES = {
  async "A 1 MiB broadcast to 1,000 members"(server) {
    const members = await readers(server, 999);
    const sender = await openNative(server, "r", { id: "sender" });
    return async () => {
      sender.say({ type: "live", batch: batch(new Uint8Array(MiB)) });
      await until(() => members.every(({ large }) => large));
    };
  },

  async "100 MiB of broadcasts to 100 members that never read"(server) {
    for (const { socket } of await readers(server, 100)) socket.pause();
    const sender = await openNative(server, "r", { id: "sender" });
    return () => broadcast100MiB(sender);
  },

  async "The same in four rooms at once"(server) {
    const senders = [];
    for (const room of FOUR_ROOMS) {
      for (const { socket } of await readers(server, 100, {}, room)) socket.pause();
      senders.push(await openNative(server, room, { id: "sender" }));
    }
    return () => Promise.all(senders.map(broadcast100MiB));
  },

  async "1,000 entries to 1,000 subscribers, of which 100 never read"(server) {
    const { burst, close } = await audience(server.url, true);
    return () => burst(1000).then(close);
  },

  async "A full feed is read from its start"(server) {
    const room = await joinRoom(server.url, "r");
    const feed = openFeed(room);
    for (const _ of range(240)) await feed.publish(new Uint8Array(MiB));
    let left = 240;
    const read = (resolve) => feed.subscribe(() => --left || resolve(), { last: Infinity });
    return () => new Promise(read).then(room.close);
  },

  async "1,000 members with 2 KiB of meta, and their presence"(server) {
    const meta = Buffer.from(nested(204));
    await readers(server, 999, { meta });
    return async () => {
      await openNative(server, "r", { id: "last", meta });
      await (await fetch(`${server.url}/v1/rooms/r/presence`)).arrayBuffer();
    };
  },

  "A room is filled with 1 MiB messages": (server) => () => fillRoom(server),

  async "A full room is read by 240 members at once"(server) {
    await fillRoom(server);
    // The runtime's own memory for as many connections belongs to idle, as in the other scenes.
    const idle = await Promise.all(range(240).map(() => joinRoom(server.url, "other")));
    for (const room of idle) room.close();
    await sleep(500);
    return () => Promise.all(range(240).map((n) => drain(server, `m${n}`, 1)));
  },

  async "In each of four rooms, 60 members download 1 MiB while 20 upload as much"(server) {
    for (const room of FOUR_ROOMS) await fillRoom(server, room, 60);
    const join = (room, count) => Promise.all(range(count).map(() => joinRoom(server.url, room)));
    for (const room of await join("other", 240)) room.close();
    const senders = (await Promise.all(FOUR_ROOMS.map((room) => join(room, 20)))).flat();
    return () =>
      Promise.all([
        ...FOUR_ROOMS.flatMap((room) => range(60).map((n) => drain(server, `m${n}`, 1, room))),
        ...senders.map((room) => room.send("nobody", new Uint8Array(MiB)).then(room.close)),
      ]);
  },

  "A mailbox filled with empty messages, then read": (server) => async () => {
    const sender = await openNative(server, "r", { id: "sender" });
    const empties = Buffer.concat(Array(200_000).fill(batch("")));
    for (const n of range(4))
      await sender.ask("stored", { type: "send", to: "b", n: n + 1, batch: empties });
    await (await fetch(`${server.url}/v1/rooms/r/mail?id=b`)).arrayBuffer();
    await drain(server, "b", 800_000);
  },

  "3 MB of nested JSON, as an upload and as a frame": (server) => async () => {
    const body = nested(300_000);
    await (await fetch(`${server.url}/v1/rooms/r/send`, { method: "POST", body })).arrayBuffer();
    const member = await openNative(server, "r", { id: "a" });
    member.socket.send(body);
    await member.closed;
  },

  "The most nested JSON that curl may send, sent and read": (server) => async () => {
    const url = `${server.url}/v1/rooms/r/mail`;
    await fetch(`${url}?to=b`, { method: "POST", body: nested(43_000), headers: JSON_TYPE });
    await (await fetch(`${url}?id=b`)).arrayBuffer();
  },

  "1 MiB of nested JSON from our client, read with curl": (server) => async () => {
    const sender = await joinRoom(server.url, "r");
    await sender.send("b", JSON.parse(nested(104_000)));
    sender.close();
    await (await fetch(`${server.url}/v1/rooms/r/mail?id=b`)).arrayBuffer();
  },

  "A guest publishes 200 MB to itself, and never reads": (server) => () =>
    publishToItself(server, "s"),

  "The same in four spaces at once": (server) => () =>
    Promise.all(FOUR_ROOMS.map((space) => publishToItself(server, space))),

  async "A full slot, pushed to 256 watchers"(server) {
    const path = `/${"a".repeat(96)}`;
    const watchers = [];
    for (const _ of range(256))
      watchers.push(await openSocket(server.ws + path, { parse: () => [] }));
    await sleep(100);
    return async () => {
      const pushed = watchers.map(({ socket }) => once(socket, "message"));
      await fetch(server.url + path, { method: "PUT", body: new Uint8Array(256 * 1024) });
      await Promise.all(pushed);
    };
  },
};
