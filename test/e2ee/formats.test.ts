// What version 1 wrote must open for ever: never change vectors-v1.json.
import { createHash, hkdfSync } from "node:crypto";
import { crc32 } from "node:zlib";
import { Aes256Gcm, CipherSuite, HkdfSha256 } from "@hpke/core";
import { DhkemX25519HkdfSha256 } from "@hpke/dhkem-x25519";
import { expect } from "vitest";
import { importIdentity, openInbox, secure } from "../../client/e2ee/index.ts";
import { joinRoom } from "../../client/index.ts";
import { range, test } from "../support/fixtures.ts";
import { relay } from "./relay.ts";
import vectors from "./vectors-v1.json" with { type: "json" };

const suite = new CipherSuite({
  kem: new DhkemX25519HkdfSha256(),
  kdf: new HkdfSha256(),
  aead: new Aes256Gcm(),
});
const join = (...parts) => new Uint8Array(Buffer.concat(parts.map((part) => Buffer.from(part))));
const sha256 = (...parts) =>
  createHash("sha256")
    .update(join(...parts))
    .digest();
const seed = Uint8Array.from(range(32));

test("an exported identity opens its stored letters", async ({ server, own }) => {
  const identity = await importIdentity(vectors.identity);
  expect([identity.address, identity.export()]).toEqual([vectors.address, vectors.identity]);
  const sender = own(await joinRoom(server.url, vectors.inbox.room));
  for (const name of ["anonymous", "proven", "request"]) {
    await sender.send(vectors.inbox.id, Buffer.from(vectors[name], "base64"));
  }
  const inbox = own(await openInbox(server.url, identity));
  const got = [];
  inbox.onMessage((data, { from }) => void got.push([data, from]));
  inbox.onRequest((data) => void got.push([data, "a request"]));
  const data = { text: "héllo", bytes: Uint8Array.of(1, 2, 3) };
  await expect
    .poll(() => got)
    .toEqual([
      [data, undefined],
      [data, vectors.sender],
      [data, "a request"],
    ]);
});

test("the texts and a letter are as the format page says", async () => {
  function text(prefix, body) {
    const sum = Buffer.alloc(4);
    sum.writeUInt32BE(crc32(join(prefix, body)));
    return prefix + Buffer.from(join(body, sum)).toString("base64url");
  }
  const derive = (use) => hkdfSync("sha256", seed, "", `signalbox.e2ee.v1 ${use}`, 32);
  const pair = await suite.kem.deriveKeyPair(derive("identity key"));
  const secret = Buffer.from(derive("inbox secret")).toString("base64url");
  const address = join(
    await suite.kem.serializePublicKey(pair.publicKey),
    sha256(`signalbox.v1 id ${secret}`).subarray(0, 16),
  );
  expect([text("sbk1_", seed), text("sbi1_", seed), text("sba1_", address)]).toEqual([
    vectors.key,
    vectors.identity,
    vectors.address,
  ]);

  const letter = join(Buffer.from(vectors.anonymous, "base64"));
  const params = {
    recipientKey: pair,
    enc: letter.slice(1, 33),
    info: join("signalbox.e2ee.v1 letter", address),
  };
  const opened = Buffer.from(await suite.open(params, letter.slice(33), join([1])));
  expect(`${opened}`).toMatch(/^\0\{"id":"one"/);
});

test.for([0, 1])("a peer written from the format page gets a channel in mode %i", async (mode) => {
  const [ours, theirs] = relay();
  let shown = null;
  const verify = (digits) => {
    shown = digits;
    return true;
  };
  const opening = secure(ours, mode ? { key: vectors.key } : { verify });
  const frames = [];
  theirs.onMessage((frame) => void frames.push(frame));
  const frame = async (n) => {
    await expect.poll(() => frames.length).toBeGreaterThan(n);
    return { header: frames[n].slice(0, 35), body: frames[n].slice(35) };
  };
  const [run, peer] = [new Uint8Array(16), (await frame(0)).header.slice(3, 19)];
  const header = (type) => join([0xe2, 1, type], run, peer);
  const pair = await suite.kem.generateKeyPair();
  const key = await suite.kem.serializePublicKey(pair.publicKey);
  theirs.send(join(header(2), [mode], key));

  const peerKey = (await frame(1)).body.slice(1);
  const out = join("signalbox.e2ee.v1 channel", [mode], run, key, peer, peerKey);
  const back = join("signalbox.e2ee.v1 channel", [mode], peer, peerKey, run, key);
  const psk = mode ? { psk: { id: join("signalbox.e2ee.v1 psk"), key: seed } } : {};
  const recipientPublicKey = await suite.kem.deserializePublicKey(peerKey);
  const sender = await suite.createSenderContext({ recipientPublicKey, info: out, ...psk });
  theirs.send(join(header(3), sha256("signalbox.e2ee.v1 commit", out, sender.enc)));
  theirs.send(join(header(4), sender.enc));
  theirs.send(join(header(5), await sender.seal(join(), header(5))));
  (await opening).send("hi");

  const enc = (await frame(3)).body;
  const recipient = await suite.createRecipientContext({
    recipientKey: pair,
    enc,
    info: back,
    ...psk,
  });
  const open = async ({ header, body }) => join(await recipient.open(body, header));
  expect(await open(await frame(4))).toEqual(join());
  expect(await open(await frame(5))).toEqual(join([0, 0, 0, 2, 3, 0], "hi"));
  const digits =
    sha256("signalbox.e2ee.v1 digits", out, sender.enc, back, enc).readUIntBE(0, 6) % 1e6;
  expect(shown).toBe(mode ? null : `${digits}`.padStart(6, "0"));
});
