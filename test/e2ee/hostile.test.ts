import { describe, expect, test } from "vitest";
import { createIdentity, createKey, secure } from "../../client/e2ee/index.ts";
import { SignalboxError } from "../../client/index.ts";
import { collect, failureOf, range } from "../support/fixtures.ts";
import { MODES, relay } from "./relay.ts";

const changed = (at) => (frame) => frame.map((byte, i) => (i === at(frame) ? byte ^ 1 : byte));
const swapped = (frame) =>
  Uint8Array.of(
    ...frame.slice(0, 3),
    ...frame.slice(19, 35),
    ...frame.slice(3, 19),
    ...frame.slice(35),
  );

/** What the operator does with one frame of side 0. A function that it returns gets the next. */
const ATTACKS = {
  "changes the body": (frame, { to }) => void to(changed(({ length }) => length - 1)(frame)),
  "changes the type": (frame, { to }) => void to(changed(() => 2)(frame)),
  "changes the sender": (frame, { to }) => void to(changed(() => 3)(frame)),
  "changes the receiver": (frame, { to }) => void to(changed(() => 19)(frame)),
  "cuts short": (frame, { to }) => void to(frame.slice(0, -1)),
  repeats: (frame, { to }) => void [frame, frame].forEach(to),
  reorders:
    (frame, { to }) =>
    (next) =>
      [next, frame].forEach(to),
  drops: () => {},
  reflects: (frame, { to, back }) => void [back(frame), to(frame)],
  "reflects with the runs swapped": (frame, { to, back }) => void [back(swapped(frame)), to(frame)],
  "forges plain data": (frame, { to }) => void [{ n: 99 }, frame].forEach(to),
};

/** The frames of one side, in order: five of the handshake, then one for each message. */
const FRAMES = ["hello", "key", "commit", "reveal", "confirm", "data 0", "data 1"];

/** Side 0 sends four messages, and side 1 closes once it has them. Gives those, and all errors. */
async function attacked(mode, attack, target) {
  let held = null;
  const ends = relay((frame, way) => {
    if (way.from === 0 && way.n === target) held = attack(frame, way);
    else if (way.from === 0 && held) held = void held(frame);
    else way.to(frame);
  });
  const options = await MODES[mode]();
  const [got, errors] = [[], []];
  // Side 0 sends nothing in answer to a frame that never came, so such a handshake can only time out.
  const stalls =
    target < 5 && /drops|reorders|changes the (sender|receiver|type)/.test(attack?.name);
  async function run(end, side) {
    const tx = await secure(end, { ...options[side], timeoutMs: stalls ? 1500 : undefined });
    tx.onError((error) => errors.push(error));
    tx.onMessage((data) => got.push(data) === 4 && tx.close());
    const closed = new Promise(tx.onClose);
    if (side === 0) for (const n of range(4)) await tx.send({ n });
    await closed;
  }
  await Promise.all(ends.map((end, side) => run(end, side).catch((error) => errors.push(error))));
  return { got, errors };
}

const IN_HANDSHAKE = expect.not.stringMatching(/^data/);

describe.concurrent.for(Object.keys(MODES))("with %s", (mode) => {
  test.for(Object.keys(ATTACKS))("an operator who %s is caught", async (name, { expect }) => {
    const targets = range(FRAMES.length - 1, 1);
    const results = await Promise.all(targets.map((n) => attacked(mode, ATTACKS[name], n)));
    for (const [i, { got, errors }] of results.entries()) {
      const where = FRAMES[targets[i]];
      expect(got, where).toEqual(range(got.length).map((n) => ({ n })));
      expect(errors.length, where).toBeGreaterThan(0);
      const codes = errors.map(({ code }) => code);
      for (const code of codes) {
        // A side that times out after its confirm tells the peer, whose error that is.
        if (code === "closed") expect(codes, where).toContain("timeout");
        else if (code === "not_verified") expect([mode, where]).toEqual(["verify", IN_HANDSHAKE]);
        else expect(code, where).toMatch(/^(tampered|wrong_key|timeout|unreadable|NC_TX_SEND)$/);
      }
      if (where.startsWith("data")) expect(codes, where).toContain("tampered");
    }
  });

  test("an honest operator causes no error", async ({ expect }) => {
    const { got, errors } = await attacked(mode, undefined, -1);
    expect([got, errors]).toEqual([range(4).map((n) => ({ n })), []]);
  });

  test("a side that is joined to itself gets no channel", async ({ expect }) => {
    const [options] = await MODES[mode]();
    const [plain] = relay((frame, { back }) => back(frame));
    expect(await failureOf(secure(plain, options))).toMatchObject({ code: "tampered" });
    const other = new Uint8Array(16).fill(7);
    const [disguised] = relay((frame, { back }) => {
      const mirrored = swapped(frame);
      mirrored.set(other, 3);
      back(mirrored);
    });
    expect(await failureOf(secure(disguised, options))).toMatchObject({ code: "tampered" });
  });

  test("a whole recorded channel, played to a new one, gives no data", async ({ expect }) => {
    const options = await MODES[mode]();
    const recorded = [];
    const ends = relay((frame, { from, to }) => [from === 0 && recorded.push(frame), to(frame)]);
    const [a] = await Promise.all(ends.map((end, side) => secure(end, options[side])));
    await a.send("pay 100");
    const [victim] = relay((frame, { n, back }) => {
      // Addressed anew, to the run that has just said hello.
      if (n === 0)
        for (const old of recorded)
          back(old.map((byte, i) => (i >= 19 && i < 35 ? frame[i - 16] : byte)));
    });
    const { code } = await failureOf(secure(victim, options[1]));
    expect(code).toMatch(mode === "verify" ? "not_verified" : /tampered|wrong_key/);
  });
});

test("a wrong key, address or mode fails on both sides", async () => {
  const [a, b, c] = await Promise.all(range(3).map(createIdentity));
  for (const options of [
    [{ key: createKey() }, { key: createKey() }],
    [{ key: createKey() }, { verify: () => true }],
    [
      { identity: a, peer: b.address },
      { identity: c, peer: a.address },
    ],
  ]) {
    const errors = await Promise.all(relay().map((end, i) => failureOf(secure(end, options[i]))));
    expect(errors).toMatchObject([{ code: "wrong_key" }, { code: "wrong_key" }]);
  }
});

test("someone in the middle makes the two strings differ", async () => {
  const digits = {};
  const side = (tx, name) =>
    secure(tx, { verify: (shown) => Object.assign(digits, { [name]: shown }) && true });
  const [[alice, left], [right, bob]] = [relay(), relay()];
  await Promise.all([
    side(alice, "alice"),
    side(left, "left"),
    side(right, "right"),
    side(bob, "bob"),
  ]);
  expect(digits.alice).toMatch(/^\d{6}$/);
  expect([digits.left, digits.right]).toEqual([digits.alice, digits.bob]);
  // Keys are random, so two honest handshakes agree once in a million. A second pair settles that.
  if (digits.alice === digits.bob) await Promise.all(relay().map((tx) => side(tx, "bob")));
  expect(digits.alice).not.toBe(digits.bob);
});

test("someone in the middle who breaks off after our reveal gets no second guess", async () => {
  const revealed = Promise.withResolvers();
  const [victim, middle] = relay((frame, { from, n, to }) => {
    if (from === 0 && n === 3) revealed.resolve();
    if (from === 0 || n !== 3) to(frame);
  });
  const shown = [];
  const opening = secure(victim, { verify: (digits) => shown.push(digits) > 0 });
  const peeked = Promise.withResolvers();
  secure(middle, { verify: () => new Promise(peeked.resolve) });
  await Promise.all([revealed.promise, peeked.promise]);
  secure(middle, { verify: () => true });
  expect(await failureOf(opening)).toMatchObject({ code: "not_verified" });
  expect(shown).toEqual([]);
});

test.for(["closes", "fails", "says replaced", "goes silent"])(
  "a relay that %s once it has the commitment gets not_verified, and no free guess",
  async (how) => {
    const closes = [];
    const [victim, middle] = relay((frame, { from, n, to }) => {
      if (from === 0 || n !== 3) return to(frame);
      if (how === "goes silent") return;
      const reason =
        how === "closes"
          ? undefined
          : new SignalboxError(how === "fails" ? "network" : "replaced", "Down");
      for (const close of closes) close(reason);
    });
    victim.onClose = (listener) => closes.push(listener) && (() => {});
    const options = { verify: () => new Promise(() => {}), timeoutMs: 2000 };
    secure(middle, options).catch(() => {});
    expect(await failureOf(secure(victim, options))).toMatchObject({ code: "not_verified" });
  },
);

test.for(Object.keys(MODES))(
  "with %s, channels of two contexts cannot be crossed",
  async (mode) => {
    const options = await MODES[mode]();
    const open = (contexts) =>
      relay().map((end, i) => secure(end, { ...options[i], context: contexts[i] }));
    for (const contexts of [
      ["chat", "payments"],
      ["chat", undefined],
    ]) {
      const errors = await Promise.all(open(contexts).map(failureOf));
      for (const { code } of errors)
        expect(code).toMatch(mode === "verify" ? /not_verified|wrong_key/ : "wrong_key");
    }
    const [a, b] = await Promise.all(open(["caf\u00e9", "cafe\u0301"]));
    a.send("hello");
    expect(await new Promise(b.onMessage)).toBe("hello");
  },
);

test("no data moves before both have confirmed, and a no reaches both", async () => {
  for (const answer of [false, "yes", new Error("The dialog broke")]) {
    const types = [];
    const [a, b] = relay((frame, { to }) => [types.push(frame[2]), to(frame)]);
    const errors = await Promise.all([
      failureOf(secure(a, { verify: () => true })),
      failureOf(
        secure(b, {
          async verify() {
            await expect.poll(() => types).toContain(5);
            if (answer instanceof Error) throw answer;
            return answer;
          },
        }),
      ),
    ]);
    expect(errors).toMatchObject([{ code: "not_verified" }, { code: "not_verified" }]);
    expect(types.filter((type) => type >= 5 && type <= 8)).toEqual([5]);
  }
});

test("a dropped last message is found out at the close", async () => {
  const key = createKey();
  const ends = relay((frame, { to }) => frame[2] === 7 || to(frame));
  const [a, b] = await Promise.all(ends.map((end) => secure(end, { key })));
  const errors = collect(b.onError);
  a.send("the last word");
  a.close();
  await expect.poll(() => errors).toMatchObject([{ code: "tampered" }]);
});

test("someone in the middle cannot start again while the digits are showing", async () => {
  const [victim, middle] = relay();
  const shown = [];
  const opening = secure(victim, { verify: (digits) => new Promise(() => shown.push(digits)) });
  secure(middle, { verify: () => new Promise(() => {}) });
  await expect.poll(() => shown.length).toBe(1);
  secure(middle, { verify: () => true });
  expect(await failureOf(opening)).toMatchObject({ code: "not_verified" });
  expect(shown).toHaveLength(1);
});

test("a handshake without the key, then a replayed hello, cannot hide a cut", async () => {
  const [hellos, types] = [[], []];
  let toVictim = null;
  const [victim, far] = relay((frame, { from, to }) => {
    if (from === 1) toVictim = to;
    if (from === 1 && frame[2] === 1) hellos.push(frame);
    if (from === 0) types.push(frame[2]);
    // The second run has no key, so its confirm and its abort are held back.
    if (hellos.length < 2 || frame[2] < 5) to(frame);
  });
  const key = createKey();
  const [a, b] = await Promise.all([victim, far].map((end) => secure(end, { key })));
  const errors = collect(a.onError);
  b.onError(() => {});
  secure(far, { key: createKey() });
  await expect.poll(() => types.filter((type) => type === 5)).toHaveLength(2);
  toVictim(hellos[0]);
  await expect.poll(() => errors).toMatchObject([{ code: "tampered" }]);
});
