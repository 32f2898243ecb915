import { randomBytes } from "node:crypto";
import { crc32 as zlibCrc32 } from "node:zlib";
import { describe, expect } from "vitest";
import { createKey, secure } from "../../client/e2ee/index.ts";
import { openFiles } from "../../client/files/index.ts";
import { joinRoom } from "../../client/index.ts";
import { connectPeer } from "../../client/webrtc/index.ts";
import { crc32 } from "../../protocol/crc.ts";
import { collect, failureOf, range, sleep } from "../support/fixtures.ts";
import { test as base, enter } from "./pages.ts";

const key = createKey();
const OVER = {
  "a channel": (room, peer) => room.channel(peer),
  "a peer connection on the mailbox": connectPeer,
  "an encrypted channel": (room, peer) => secure(room.channel(peer), { key }),
};

const test = base.extend({
  open: ({ server, lobby, own }, use) =>
    use(async (id, over = OVER["a channel"]) => {
      const room = own(await joinRoom(server.url, lobby, { id }));
      const files = openFiles(await over(room, id === "a" ? "b" : "a"));
      const offers = collect(files.onFile);
      const offer = async (n = 0) => {
        await expect.poll(() => offers.length).toBeGreaterThan(n);
        return offers[n];
      };
      return { ...files, room, offer, errors: collect(files.onError) };
    }),
});

const bytesOf = async (source) => Buffer.from(await new Response(source).arrayBuffer());
/** A channel whose outgoing frames pass through `change`. */
const through = (change) => (room, peer) => {
  const channel = room.channel(peer);
  return { onMessage: channel.onMessage, send: (frame) => channel.send(change(frame)) };
};

test("files on a channel do not hide a gap from the room's other readers", async ({
  serve,
  join,
}) => {
  const server = await serve();
  const room = await join(server, "a");
  openFiles(room.channel("b", "files"));
  room.onMessage(() => {});
  await room.flush();
  await server.wipe();
  await expect.poll(() => room.errors, { timeout: 15_000 }).toMatchObject([{ code: "gap" }]);
});

test("the checksum is CRC-32 at every length and alignment", () => {
  const bytes = randomBytes(100);
  for (const end of range(100)) {
    const part = bytes.subarray(end % 7, end);
    expect(crc32(part) >>> 0).toBe(zlibCrc32(part));
  }
});

describe.for(Object.keys(OVER))("over %s", (name) => {
  const pair = (open) => Promise.all(["a", "b"].map((id) => open(id, OVER[name])));

  test.for([0, 1, 3_000_001])(
    "%i bytes arrive with name, type and progress",
    async (size, { open }) => {
      const [a, b] = await pair(open);
      const bytes = randomBytes(size);
      const [sent, got] = [[], []];
      const source = new File([bytes], "../<b>é.txt", { type: "text/plain" });
      const sending = a.send(source, { onProgress: (done) => sent.push(done) });
      const file = await b.offer();
      expect(file).toMatchObject({ name: "../<b>é.txt", type: "text/plain", size });
      file.onProgress((done) => got.push(done));
      expect(bytes.equals(await bytesOf(await file.blob()))).toBe(true);
      await sending;
      for (const steps of [sent, got]) {
        expect(steps).toEqual(steps.toSorted((x, y) => x - y));
        expect([steps.at(-1), steps.length > 2]).toEqual([size, size > 1]);
      }
    },
  );

  test("a small file does not wait for a large one", async ({ open }) => {
    const [a, b] = await pair(open);
    const large = failureOf(a.send(new Blob([new Uint8Array(200e6)])));
    const first = await b.offer();
    const progress = collect(first.onProgress);
    const reading = failureOf(first.blob());
    await expect.poll(() => progress.length).toBeGreaterThan(3);
    await Promise.all([a.send(new Blob(["small"])), (await b.offer(1)).blob()]);
    expect(progress.at(-1)).toBeLessThan(100e6);
    first.cancel();
    expect([(await large).code, (await reading).code]).toEqual(["cancelled", "cancelled"]);
  });
});

test("nothing flows before the receiver asks, and little beyond what it has read", async ({
  open,
}) => {
  let flowed = 0;
  const count = (frame) => {
    flowed += frame.bytes?.length ?? 0;
    return frame;
  };
  const [a, b] = [await open("a", through(count)), await open("b")];
  const aborter = new AbortController();
  const sending = failureOf(a.send(new Blob([new Uint8Array(50e6)]), { signal: aborter.signal }));
  const file = await b.offer();
  const roundTrip = async (n) => {
    await Promise.all([a.send(new Blob([])), (await b.offer(n)).blob()]);
  };
  await roundTrip(1);
  expect(flowed).toBe(0);
  const reader = file.stream().getReader();
  await reader.read();
  await roundTrip(2);
  expect(flowed).toBeLessThan(1e6);
  aborter.abort();
  await roundTrip(3);
  expect([(await sending).code, (await failureOf(reader.read())).code]).toEqual([
    "cancelled",
    "cancelled",
  ]);
});

test.for([
  ["changed", (bytes) => bytes.map((byte, i) => (i ? byte : byte ^ 1))],
  ["short", (bytes) => bytes.subarray(1)],
])("a file that arrives %s is an error at both ends", async ([, spoil], { open }) => {
  const change = (frame) => (frame.at > 0 ? { ...frame, bytes: spoil(frame.bytes) } : frame);
  const [a, b] = [await open("a", through(change)), await open("b")];
  const sending = failureOf(a.send(new Blob([randomBytes(1e6)])));
  expect(await failureOf((await b.offer()).blob())).toMatchObject({ code: "tampered" });
  expect(await sending).toMatchObject({ code: "tampered" });
});

test("bad input is named", async ({ open }) => {
  const [a, b] = [await open("a"), await open("b")];
  expect(() => openFiles({})).toThrow("send and onMessage");
  expect(await failureOf(a.send("text"))).toMatchObject({ code: "bad_value" });
  a.send(new Blob(["abc"]));
  const file = await b.offer();
  for (const offset of [-1, 4, 0.5, "1"]) expect(() => file.stream({ offset })).toThrow("0 to 3");
  expect(String(await bytesOf(file.stream({ offset: 1 })))).toBe("bc");
});

test.for([false, true])(
  "a direct transfer survives a broken path, and goes on from an offset after a reload (encrypted: %s)",
  async (encrypted, { server, members, lobby }) => {
    const pages = await members(server);
    const [a, b] = pages;
    const start = async (key) => {
      window.tx = lib.connectPeer(room, room.id === "a" ? "b" : "a");
      tx.onGap(() => {});
      window.files = lib.openFiles(key ? await lib.secure(tx, { key }) : tx);
      files.onError(() => {});
      await until(() => tx.path === "direct");
    };
    /** Reads from `offset` until `end`, and checks each byte. */
    const read = async ([offset, end]) => {
      const file = await new Promise(files.onFile);
      const reader = file.stream({ offset }).getReader();
      let [at, broken] = [offset, false];
      while (at < end) {
        const { value } = await reader.read();
        if (!value.every((byte, i) => byte === (at + i) % 251)) throw new Error(`Wrong at ${at}`);
        at += value.length;
        if (at < offset + 3e6 || broken) continue;
        broken = true;
        livePcs()[0]?.channel.close();
      }
      return [file.id, at];
    };
    await pages.all(start, encrypted && key);
    await a.evaluate(() => {
      window.sent = files.send(new Blob([new Uint8Array(30e6).map((_, i) => i % 251)]));
    });
    const [id, offset] = await b.evaluate(read, [0, 10e6]);
    await b.reload();
    await enter(b, server.url, lobby, "b");
    await b.evaluate(start, encrypted && key);
    expect(await b.evaluate(read, [offset, 30e6])).toEqual([id, 30e6]);
    await a.evaluate(() => sent);
  },
);

test("many files at once share one budget of memory", async ({ open }) => {
  let most = 0;
  const watched = (room, peer) => {
    const channel = room.channel(peer);
    const { send } = channel;
    return Object.assign(channel, {
      send(frame) {
        if (frame.is === "piece" && !frame.at) most = Math.max(most, channel.bufferedAmount);
        return send(frame);
      },
    });
  };
  const [a, b] = [await open("a", watched), await open("b")];
  b.onFile((file) => file.blob());
  const blob = new Blob([new Uint8Array(230_000)]);
  await Promise.all(range(250).map(() => a.send(blob)));
  expect(most).toBeLessThan(18 << 20);
});

test("over an encrypted channel, the sender hears of the end once close has resolved", async ({
  open,
}) => {
  const over = OVER["an encrypted channel"];
  const [a, b] = await Promise.all([open("a", over), open("b", over)]);
  const sent = a.send(new Blob(["all"]));
  await (await b.offer()).blob();
  await b.close();
  await b.room.flush();
  b.room.close();
  expect(await Promise.race([sent, sleep(10_000).then(() => "pending")])).toBeUndefined();
});
