import { expect } from "vitest";
import {
  createIdentity,
  createKey,
  openInbox,
  request,
  secure,
  sendSealed,
} from "../../client/e2ee/index.ts";
import { test } from "../webrtc/pages.ts";

test.for(["key", "verify", "identity"])(
  "a channel with %s joins Chromium and Node",
  async (mode, { server, members, join }) => {
    const [page] = await members(server, ["a"]);
    const [key, ours, theirs] = [createKey(), await createIdentity(), await createIdentity()];
    const inPage = page.evaluate(
      async ({ mode, key, exported, peer }) => {
        const verify = (digits) => Boolean(Object.assign(window, { digits }));
        const options = {
          key: { key },
          verify: { verify },
          identity: { identity: await lib.importIdentity(exported), peer },
        };
        const tx = await lib.secure(room.channel("b"), options[mode]);
        tx.onMessage(({ bytes }) =>
          tx.send({ bytes: bytes.reverse(), digits: window.digits ?? null }),
        );
      },
      { mode, key, exported: theirs.export(), peer: ours.address },
    );
    let digits = null;
    const verify = (shown) => {
      digits = shown;
      return true;
    };
    const options = {
      key: { key },
      verify: { verify },
      identity: { identity: ours, peer: theirs.address },
    };
    const tx = await secure((await join(server, "b")).channel("a"), options[mode]);
    tx.send({ bytes: Uint8Array.of(1, 2) });
    expect(await new Promise(tx.onMessage)).toEqual({ bytes: Uint8Array.of(2, 1), digits });
    await inPage;
  },
);

test("inboxes and requests work both ways between Chromium and Node", async ({
  server: { url },
  openPage,
  own,
}) => {
  const [page, ours] = [await openPage(), await createIdentity()];
  const theirs = await page.evaluate(async (url) => {
    window.me = await lib.createIdentity();
    const inbox = await lib.openInbox(url, me);
    window.letter = new Promise((done) => inbox.onMessage((data, { from }) => done([data, from])));
    inbox.onRequest((n) => n + 1);
    return me.address;
  }, url);
  await sendSealed(url, theirs, "to the page", { from: ours });
  expect(await page.evaluate(() => letter)).toEqual(["to the page", ours.address]);
  expect(await request(url, theirs, 1)).toBe(2);

  const inbox = own(await openInbox(url, ours));
  inbox.onRequest((n, { from }) => [n * 2, from]);
  const answer = await page.evaluate(
    async ([url, address]) => {
      await lib.sendSealed(url, address, "to Node");
      return lib.request(url, address, 4, { from: me });
    },
    [url, ours.address],
  );
  expect([answer, await new Promise(inbox.onMessage)]).toEqual([[8, theirs], "to Node"]);
});

test("a channel runs over connectPeer as it goes direct", async ({ server, members }) => {
  const pages = await members(server);
  const results = await pages.all(async (key) => {
    const peer = lib.connectPeer(room, room.id === "a" ? "b" : "a");
    const tx = await lib.secure(peer, { key });
    const got = collect(tx.onMessage);
    let sent = 0;
    for (; peer.path !== "direct"; await new Promise((tick) => setTimeout(tick, 2)))
      tx.send(sent++);
    tx.send({ sent, large: new Uint8Array(3_000_000) });
    await new Promise((done) => tx.onMessage((data) => data.large && done()));
    const last = got.pop();
    return [last.large.length, last.sent === got.length && got.every((n, i) => n === i)];
  }, createKey());
  expect(results).toEqual([
    [3_000_000, true],
    [3_000_000, true],
  ]);
});

test("as the signaling of rtcInitiator, it hides the DTLS fingerprints from the server", async ({
  server,
  members,
}) => {
  const pages = await members(server);
  const results = await pages.all(async (key) => {
    const first = room.id === "a";
    const carried = collect(room.onMessage);
    const signaling = await lib.secure(room.channel(first ? "b" : "a"), { key });
    const signals = collect(signaling.onMessage);
    const tx = await (first ? lib.rtcInitiator : lib.rtcResponder)(signaling, { iceServers: [] });
    tx.send(`from ${room.id}`);
    const seen = carried.map((frame) => new TextDecoder().decode(frame));
    const shows = (items) => JSON.stringify(items).includes("fingerprint");
    return [await new Promise(tx.onMessage), shows(signals), shows(seen)];
  }, createKey());
  expect(results).toEqual([
    ["from b", true, false],
    ["from a", true, false],
  ]);
});
