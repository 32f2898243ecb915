// A room of 1,000 subscribers, who come in turn, all at once, and again after the server is killed.
import { setTimeout as sleep } from "node:timers/promises";
import { joinRoom, openFeed } from "../client/index.ts";
import { startSignalbox } from "../test/support/server.ts";
import { range } from "./measure.ts";
import { workerdCpuMs } from "./workerd.ts";

const SIZE = 1000;

async function gather(url, atOnce) {
  const members = [];
  async function join(id) {
    const room = await joinRoom(url, "r", { id: `${id}`, timeoutMs: 120_000 });
    const member = { room, heard: undefined };
    openFeed(room).subscribe((data) => Object.assign(member, { heard: data }), { last: 1 });
    members.push(member);
  }
  for (const ids = range(SIZE); ids.length; ) await Promise.all(ids.splice(0, atOnce).map(join));
  return members;
}

/** From the start of `work` until all are on sockets, know each other, and have had a new entry. */
async function measure(title, work) {
  const started = performance.now();
  const members = await work();
  const until = async (holds) => {
    while (!members.every(holds)) await sleep(20);
  };
  await until(({ room }) => room.isConnected);
  const overHttp = members.filter(({ room }) => room.transport === "http").length;
  await until(({ room }) => room.isConnected && room.transport === "websocket");
  await openFeed(members[0].room).publish(title);
  await until(({ room, heard }) => heard === title && room.peers.size === SIZE - 1);
  const figures = {
    "1,000 members": title,
    s: Math.round((performance.now() - started) / 100) / 10,
    "workerd CPU, s": workerdCpuMs() / 1000,
    "began over HTTP": overHttp,
  };
  return { members, figures };
}

export async function runRestart() {
  const rows = [];
  for (const [title, atOnce] of [
    ["join, 32 at a time", 32],
    ["join at once", SIZE],
  ]) {
    const server = await startSignalbox();
    const { members, figures } = await measure(title, () => gather(server.url, atOnce));
    rows.push(figures);
    if (atOnce < SIZE) {
      await server.restart();
      rows.push((await measure("come back after SIGKILL", () => members)).figures);
    }
    // The server first, so that nobody is told of a thousand leaves.
    const stopped = server.dispose();
    for (const { room } of members) room.close();
    await stopped;
  }
  return rows;
}
