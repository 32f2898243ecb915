// Many members in one room, or many rooms.
import { setTimeout as sleep } from "node:timers/promises";
import { joinRoom } from "../client/index.ts";
import { expecting, range, texts, timed } from "./measure.ts";

const JOINS_AT_ONCE = 25;

/** Until each of `size` members knows all the others: the time, and the messages both ways. */
export async function timeArrival(url, size) {
  let messages = 0;
  class Counting extends WebSocket {
    constructor(...args) {
      super(...args);
      this.addEventListener("message", () => messages++);
    }

    send(data) {
      messages++;
      super.send(data);
    }
  }
  const started = performance.now();
  const crowd = await gather(url, 1, size, { WebSocket: Counting });
  while (crowd.members.some(({ peers }) => peers.size < size - 1)) await sleep(5);
  return { crowd, s: (performance.now() - started) / 1000, "WebSocket messages": messages };
}

/** Connects `size` members to each of `rooms` rooms. */
export async function gather(url, rooms, size, { prefix = "r", ...options } = {}) {
  const seats = range(rooms * size).map((n) => [
    `${prefix}${Math.floor(n / size)}`,
    { ...options, id: `${n % size}` },
  ]);
  const members = [];
  while (seats.length) {
    const joins = seats.splice(0, JOINS_AT_ONCE).map((seat) => joinRoom(url, ...seat));
    members.push(...(await Promise.all(joins)));
  }

  async function write(member, messages) {
    const { onData, upTo } = expecting(messages);
    const stop = member.onMessage(onData);
    for (const text of messages) await member.send(`${(Number(member.id) + 1) % size}`, text);
    await upTo();
    stop();
  }

  return {
    members,
    /** Everyone writes to a neighbour, a message at a time, and checks what comes. Gives the ms. */
    passAround(each) {
      const messages = texts(each);
      return timed(() => Promise.all(members.map((member) => write(member, messages))));
    },
    close() {
      for (const member of members) member.close();
    },
  };
}
