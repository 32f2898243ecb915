// A member's work waits for its turn. That must lose nothing, always get on, and take bounded memory.
import { expect } from "vitest";
import { collect, range, test } from "../support/fixtures.ts";
import { openNative, openSocket } from "../support/sockets.ts";

test("an acknowledgement of more ranges than one turn covers still ends", async ({
  server,
  join,
}) => {
  const a = await join(server, "a");
  const [chat, other] = ["chat", "other"].map((label) => a.channel("b", label));
  for (const n of range(800)) {
    other.send("before");
    chat.send(n);
    await other.send("after");
  }
  const b = await join(server, "b");
  // Once this is here, so is all that the channels hold.
  await Promise.all([a.send("b", "end"), new Promise(b.onMessage)]);
  const got = collect(b.channel("a", "chat").onMessage);
  await expect.poll(() => got).toEqual(range(800));
  // The first may pass the acknowledgement, and the second waits behind it.
  for (const n of range(2)) await b.send("a", n);
});

test("a sender that cannot send again loses nothing of a burst that it ends behind", async ({
  server,
  own,
  lobby,
}) => {
  async function open(side) {
    const line = own(await openSocket(`${server.ws}/ws?appID=${lobby}&side=${side}&sid=x`));
    line.say({ type: "hello", deliveredUpTo: 0 });
    return line;
  }
  const a = await open("A");
  const data = range(16_384).map((n) => n % 256);
  for (const n of range(60)) a.say({ type: "send", to: "B", payload: JSON.stringify({ n, data }) });
  // Its process ends, with no closing frame.
  await new Promise((resolve) => a.socket.send("{}", resolve));
  a.socket._socket.end();
  await a.closed;
  const b = await open("B");
  b.socket.on("message", () => b.say({ type: "delivered", upTo: b.of("deliver").length }));
  await expect.poll(() => b.of("deliver").map(({ seq }) => seq)).toEqual(range(60, 1));
});

test("uploads that have stalled keep no other from getting through", async ({
  server,
  join,
  own,
  lobby,
}) => {
  for (const n of range(8)) {
    const line = own(await openNative(server, lobby, { id: `${n}`, features: ["parts"] }));
    line.say({ type: "part", size: 1 << 20, at: 0, bytes: new Uint8Array(65_536) });
    await line.ask("echo", { type: "probe", tag: 1 });
  }
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [got, downs] = [collect(b.onMessage), collect(a.onDown)];
  a.send("b", new Uint8Array(1 << 20));
  await expect.poll(() => [got.length, downs]).toEqual([1, []]);
});
