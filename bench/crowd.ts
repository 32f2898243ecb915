// Many members in one room, or many rooms.
import { joinRoom } from "../client/index.ts";
import { expecting, range, texts, timed } from "./measure.ts";

const JOINS_AT_ONCE = 25;

/** Connects `size` members to each of `rooms` rooms. */
export async function gather(url, rooms, size, prefix = "r") {
  const seats = range(rooms * size).map((n) => [
    `${prefix}${Math.floor(n / size)}`,
    { id: `${n % size}` },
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
