// The work that can be profiled. Each end gets ready in a fresh room, and gives the function to time.
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { secure } from "../client/e2ee/index.ts";
import { joinRoom } from "../client/index.ts";
import { gather } from "./crowd.ts";
import { range, texts } from "./measure.ts";

/** `call` reaches an inspector. Gives the function that ends the profile and gives it. */
export async function startProfiler(call) {
  await call("Profiler.enable");
  await call("Profiler.setSamplingInterval", { interval: 200 });
  await call("Profiler.start");
  return async () => (await call("Profiler.stop")).profile;
}

function transfer(makeMessages, { live, pauseMs, secured } = {}) {
  async function open(url, name, id, peer) {
    const tx = (await joinRoom(url, name, { id })).channel(peer);
    return secured ? secure(tx, { key: process.env.PROFILE_KEY }) : tx;
  }
  return {
    async sender(url, name) {
      const [tx, messages] = [await open(url, name, "a", "b"), makeMessages()];
      return async () => {
        for (const message of messages) {
          tx.send(message, { live });
          if (pauseMs) await sleep(pauseMs);
        }
        await tx.flush();
      };
    },
    async reader(url, name) {
      let left = makeMessages().length;
      const tx = await open(url, name, "b", "a");
      const all = new Promise((resolve) => tx.onMessage(() => --left || resolve()));
      return () => all;
    },
  };
}

const nothing = async () => () => {};

const joins = {
  async sender(url, name) {
    const room = await joinRoom(url, name);
    await Promise.all(range(300).map((n) => room.send(`${n}`, "hello")));
    return nothing();
  },
  reader: async (url, name) => async () => {
    for (const n of range(300)) {
      const room = await joinRoom(url, name, { id: `${n}` });
      await new Promise(room.onMessage);
      room.close();
    }
  },
};

export const WORK = {
  burst: transfer(() => texts(100_000)),
  large: transfer(() => range(400).map(() => randomBytes(65_536))),
  live: transfer(() => texts(500), { live: true, pauseMs: 4 }),
  durable: transfer(() => texts(500), { pauseMs: 4 }),
  secure: transfer(() => texts(100_000), { secured: true }),
  join: joins,
  crowd: {
    sender: nothing,
    reader: async (url, name) => () => gather(url, 1, 1000, { prefix: name }),
  },
};
