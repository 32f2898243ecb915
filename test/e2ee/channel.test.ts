import * as fc from "fast-check";
import { describe, expect, onTestFinished, vi } from "vitest";
import { createIdentity, createKey, secure } from "../../client/e2ee/index.ts";
import { flush, mkMailbox } from "../../client/index.ts";
import { connectPeer } from "../../client/webrtc/index.ts";
import { runs, value } from "../protocol/property.ts";
import { collect, failureOf, range, test } from "../support/fixtures.ts";
import { MODES, relay } from "./relay.ts";

const both = (ends, options) => Promise.all(ends.map((end, side) => secure(end, options[side])));

describe.for(Object.keys(MODES))("with %s", (mode) => {
  test("sends of one tick stay in order, both ways", async ({ server, join }) => {
    const [a, b] = [await join(server, "a"), await join(server, "b")];
    const ends = await both([a.channel("b"), b.channel("a")], await MODES[mode]());
    const got = ends.map((tx) => collect(tx.onMessage));
    const sent = range(2000).map((n) => (n % 500 ? n : `${n}`.repeat(40_000)));
    for (const tx of ends) for (const data of sent) tx.send(data);
    await expect.poll(() => got.map(({ length }) => length)).toEqual([2000, 2000]);
    expect(got).toEqual([sent, sent]);
  });

  test("after one side reloads, the channel comes up again and the old mail is reported", async ({
    server,
    join,
  }) => {
    const options = await MODES[mode]();
    const [a, b] = [await join(server, "a"), await join(server, "b")];
    const [stays] = await both([a.channel("b"), b.channel("a")], options);
    const [got, errors] = [collect(stays.onMessage), collect(stays.onError)];
    b.close();
    await stays.send("for a channel that is gone");

    const fresh = await secure((await join(server, "b")).channel("a"), options[1]);
    const [freshGot, freshErrors] = [collect(fresh.onMessage), collect(fresh.onError)];
    fresh.send("back");
    await expect.poll(() => got).toEqual(["back"]);
    stays.send("welcome");
    await expect.poll(() => freshGot).toEqual(["welcome"]);
    expect([errors, freshErrors]).toMatchObject([[{ code: "gap" }], [{ code: "unreadable" }]]);
  });

  test("a new channel comes up behind the frames of abandoned handshakes", async ({
    server,
    join,
  }) => {
    const options = await MODES[mode]();
    for (const [id, peer, side] of [
      ["a", "b", 0],
      ["b", "a", 1],
      ["b", "a", 1],
      ["a", "b", 0],
    ]) {
      const room = await join(server, id);
      const opening = secure(room.channel(peer), { ...options[side], timeoutMs: 100 });
      expect(await failureOf(opening)).toMatchObject({ code: "timeout" });
      await room.flush();
      room.close();
    }
    const [a, b] = [await join(server, "a"), await join(server, "b")];
    const [one, two] = await both([a.channel("b"), b.channel("a")], options);
    const [got, errors] = [collect(two.onMessage), collect(two.onError)];
    one.send("at last");
    await expect.poll(() => got).toEqual(["at last"]);
    expect(errors).toEqual([]);
  });
});

test("a side that keeps sending while its peer reloads loses only what is reported", async () => {
  const options = await MODES.key();
  const ends = relay();
  const [stays, old] = await both(ends, options);
  stays.onError(() => {});
  const closed = new Promise(old.onClose);
  old.onError(() => {});
  let sent = 0;
  const chatter = setInterval(() => stays.send(sent++), 0);
  const fresh = await secure(ends[1], options[1]);
  const [got, errors] = [collect(fresh.onMessage), collect(fresh.onError)];
  await expect.poll(() => got.length).toBeGreaterThan(5);
  clearInterval(chatter);
  await expect.poll(() => got.at(-1)).toBe(sent - 1);
  expect(got).toEqual(range(got.length, got[0]));
  expect(errors.filter(({ code }) => code !== "unreadable")).toEqual([]);
  expect(await closed).toMatchObject({ code: "replaced" });
});

test("any value that a room carries makes the trip, and others are refused at the call", async () => {
  const [a, b] = await both(relay(), await MODES.key());
  const got = collect(b.onMessage);
  const sent = [...(await fc.sample(value, runs(200)))];
  for (const data of sent) a.send(data);
  expect(() => a.send(new Map())).toThrow(expect.objectContaining({ code: "bad_value" }));
  const bytes = Uint8Array.of(1);
  a.send(bytes);
  bytes[0] = 2;
  await expect.poll(() => got.length).toBe(sent.length + 1);
  expect(got).toEqual([...sent, Uint8Array.of(1)]);
});

test("the largest message of a room passes, and connectPeer carries a channel too", async ({
  server,
  join,
  own,
}) => {
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  for (const ends of [
    [a.channel("b"), b.channel("a")],
    [own(connectPeer(a, "b")), own(connectPeer(b, "a"))],
  ]) {
    const [one, two] = await both(ends, await MODES.key());
    const large = Buffer.from(range(1 << 20).map((n) => n % 251));
    one.send(large);
    expect(large.equals(await new Promise(two.onMessage))).toBe(true);
  }
});

test("bufferedAmount, flush, onDown, onUp and onClose pass through", async ({
  server,
  proxyTo,
  lobby,
  own,
}) => {
  const proxy = await proxyTo(server);
  const under = own(await mkMailbox(proxy.url, { room: lobby, side: "A" }));
  const ends = [under, own(await mkMailbox(server.url, { room: lobby, side: "B" }))];
  const [a, b] = await both(ends, await MODES.key());
  const [downs, ups, closes, got] = [a.onDown, a.onUp, a.onClose, b.onMessage].map(collect);
  await flush(a);
  proxy.swallow();
  a.send("held");
  expect(a.bufferedAmount).toBeGreaterThan(0);
  expect(await failureOf(flush(a, { timeout: 100 }))).toMatchObject({
    code: "NC_TRANSPORT_FLUSH_TIMEOUT",
  });
  expect(a.bufferedAmount).toBeGreaterThan(0);
  proxy.cut();
  await flush(a);
  expect([a.bufferedAmount, downs.length, ups.length]).toEqual([0, 1, 1]);
  await expect.poll(() => got).toEqual(["held"]);
  under.close();
  await expect.poll(() => closes).toMatchObject([{ code: "closed" }]);
  expect(() => a.send(1)).toThrow(expect.objectContaining({ code: "NC_TX_SEND" }));
});

test("close sends what is left, ends the peer's side, and closes the transport", async ({
  server,
  lobby,
  own,
}) => {
  const ends = await Promise.all(
    ["A", "B"].map(async (side) => own(await mkMailbox(server.url, { room: lobby, side }))),
  );
  const [a, b] = await both(ends, await MODES.key());
  const [got, closes, errors] = [b.onMessage, b.onClose, b.onError].map(collect);
  a.send("goodbye");
  await a.close();
  expect(ends[0].isConnected).toBe(false);
  await expect.poll(() => closes).toEqual([undefined]);
  expect([got, errors]).toEqual([["goodbye"], []]);
});

test("a message that was never handled is reported to the next channel", async ({
  server,
  join,
}) => {
  const options = await MODES.key();
  const [a, b] = [await join(server, "a"), await join(server, "b")];
  const [one, two] = await both([a.channel("b"), b.channel("a")], options);
  one.onError(() => {});
  one.send("begun, and never finished");
  await new Promise((begun) => two.onMessage(() => new Promise(() => begun())));
  b.close();
  const errors = collect(
    (await secure((await join(server, "b")).channel("a"), options[1])).onError,
  );
  await expect.poll(() => errors).toMatchObject([{ code: "unreadable" }]);
});

test("what is not a key, an address or a mode is refused, and nothing is sent", async () => {
  const sent = [];
  const [tx] = relay((frame) => sent.push(frame));
  const [key, identity] = [createKey(), await createIdentity()];
  for (const [options, code] of [
    [{ key: "correct horse battery staple" }, "bad_key"],
    [{ key: "A".repeat(43) }, "bad_key"],
    [{ key: key.slice(0, -1) }, "bad_key"],
    [{ key: new Uint8Array(32) }, "bad_key"],
    [{ key: identity.export() }, "bad_key"],
    [{ key: "" }, "bad_key"],
    [{ identity, peer: key }, "bad_address"],
    [{ identity }, "bad_address"],
    [{ identity: { address: identity.address }, peer: identity.address }, "bad_key"],
    [{ key, verify: () => true }, "bad_request"],
    [{ verify: true }, "bad_request"],
    [undefined, "bad_request"],
  ]) {
    const error = await failureOf(secure(tx, options));
    expect(error).toMatchObject({ name: "SignalboxError", code });
    expect(error.message).not.toContain(key.slice(5, 20));
  }
  expect(sent).toEqual([]);
  expect(await both(relay(), [{ key: `#${key}` }, { key: `\ufeff ${key}\r\n` }])).toHaveLength(2);
});

test("any frames at all give a coded error, or are passed over", async () => {
  const key = createKey();
  const piece = fc.tuple(
    fc.integer({ min: 0, max: 10 }),
    fc.oneof(fc.uint8Array({ minLength: 32, maxLength: 33 }), fc.uint8Array()),
  );
  await fc.assert(
    fc.asyncProperty(fc.array(piece, { maxLength: 6 }), fc.boolean(), async (pieces, inTurn) => {
      const [tx] = relay((hello, { n, back }) => {
        if (n) return;
        const frameOf = (type, body) =>
          Uint8Array.of(
            0xe2,
            1,
            type,
            ...new Uint8Array(16).fill(1),
            ...hello.slice(3, 19),
            ...body,
          );
        for (const [i, [type, body]] of pieces.entries())
          back(frameOf(inTurn ? i + 2 : type, body));
        back(frameOf(9, []));
      });
      const error = await failureOf(secure(tx, { key }));
      expect(error.code).toMatch(/^(tampered|wrong_key|not_verified)$/);
    }),
    runs(100),
  );
});

test("a side that gives up after its confirm tells the peer", async () => {
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"] });
  onTestFinished(() => vi.useRealTimers());
  const [a, b] = relay((frame, { from, n, to }) => {
    to(frame);
    // The fifth frame is the confirm.
    if (from === 0 && n === 4) setImmediate(() => vi.advanceTimersByTime(3000));
  });
  const patient = secure(b, { verify: () => new Promise(() => {}), timeoutMs: Infinity });
  const errors = [secure(a, { verify: () => true, timeoutMs: 3000 }), patient].map(failureOf);
  expect(await Promise.all(errors)).toMatchObject([
    { code: "not_verified", cause: { code: "timeout" } },
    { code: "not_verified" },
  ]);
});

test("a transport that throws leaves nothing buffered", async () => {
  const ends = relay();
  const [a] = await both(ends, await MODES.key());
  a.onError(() => {});
  ends[0].send = () => JSON.parse("");
  expect(await failureOf(a.send("lost"))).toMatchObject({ code: "NC_TX_SEND" });
  expect(a.bufferedAmount).toBe(0);
});
