// Feeds beside mail, and beside subscribers that have stopped reading.
import { randomUUID } from "node:crypto";
import { WebSocket } from "ws";
import { joinRoom, openFeed } from "../client/index.ts";
import { expecting, range, texts, timed } from "./measure.ts";

/** Entries that were stored before the reader joins. */
export async function catchUp(url, messages) {
  const name = randomUUID();
  const rooms = [await joinRoom(url, name)];
  const feed = openFeed(rooms[0]);
  for (const message of messages) feed.publish(message);
  await rooms[0].flush();
  const { onData, upTo } = expecting(messages);
  const ms = await timed(async () => {
    rooms.push(await joinRoom(url, name));
    openFeed(rooms[1]).subscribe(onData, { last: Infinity });
    await upTo();
  });
  for (const room of rooms) room.close();
  return { "messages/s": (messages.length * 1000) / ms };
}

/**
 * A room of 1,000 whose first member publishes. Gives a function that times a burst to the first 900.
 * With `stalling`, the other 100 stop reading their sockets.
 */
export async function audience(url, stalling) {
  const name = randomUUID();
  const sockets = [];
  class Watched extends WebSocket {
    constructor(...args) {
      super(...args);
      sockets.push(this);
    }
  }
  const members = [];
  for (const n of range(1000)) {
    const room = await joinRoom(url, name, { WebSocket: n < 900 ? WebSocket : Watched });
    const member = { room, feed: openFeed(room), onData() {} };
    member.feed.subscribe((data) => member.onData(data));
    members.push(member);
  }
  await Promise.all(members.map(({ feed }) => feed.history()));
  return {
    async burst(count) {
      const messages = texts(count);
      for (const socket of stalling ? sockets : []) socket.pause();
      const readers = members
        .slice(0, 900)
        .map((member) => Object.assign(member, expecting(messages)));
      const ms = await timed(() => {
        for (const message of messages) members[0].feed.publish(message);
        return Promise.all(readers.map(({ upTo }) => upTo()));
      });
      return { "deliveries/s": (900 * count * 1000) / ms };
    },
    close() {
      for (const { room } of members) room.close();
      for (const socket of sockets) socket.terminate();
    },
  };
}
