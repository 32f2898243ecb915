// Two network namespaces, joined by a wire that delays each Ethernet frame. So TCP is real, with its
// handshake and its slow start, which a delaying proxy would hide.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, rmSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { temporaryFolder } from "../../test/support/server.ts";

export const ADDRESSES = { clients: "10.80.0.1", servers: "10.80.0.2" };
const ONE_WAY_MS = 40;
const START_MS = 10_000;

const ip = (line) => execFileSync("ip", line.split(" "));
const namespaceOf = (side) => `signalbox-${side}-${process.pid}`;

/** Gives `work` a function that starts a program on one side. Ends those, and the link, after it. */
export async function withLink(work) {
  const folder = temporaryFolder();
  const [namespaces, children] = [[], []];
  const start = (side, command, stdio = ["pipe", "ignore", "inherit"]) => {
    const child = spawn("ip", ["netns", "exec", namespaceOf(side), ...command], { stdio });
    children.push({ child, exited: once(child, "exit") });
    return child;
  };
  try {
    for (const [side, address] of Object.entries(ADDRESSES)) {
      const namespace = namespaceOf(side);
      ip(`netns add ${namespace}`);
      namespaces.push(namespace);
      ip(`-n ${namespace} tuntap add wire mode tap`);
      ip(`-n ${namespace} address add ${address}/24 dev wire`);
      ip(`-n ${namespace} link set wire txqueuelen 10000 up`);
      ip(`-n ${namespace} link set lo up`);
      start(side, ["vde_switch", "--hub", "--tap", "wire", "--sock", join(folder, side)]);
      for (
        const until = Date.now() + START_MS;
        !existsSync(join(folder, side, "ctl"));
        await sleep(20)
      )
        if (Date.now() > until) throw new Error("vde_switch did not start");
    }
    const hubs = Object.keys(ADDRESSES).map((side) => join(folder, side));
    start("clients", ["wirefilter", "--delay", `${ONE_WAY_MS}`, "--vde-plug", hubs.join(":")]);
    return await work(start);
  } finally {
    for (const { child, exited } of children.reverse()) {
      child.kill();
      await exited;
    }
    for (const namespace of namespaces) ip(`netns delete ${namespace}`);
    rmSync(folder, { recursive: true });
  }
}
