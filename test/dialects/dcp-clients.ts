// A DCP vault and agent, written from the relay's wire format. They import nothing of Signalbox.
import { generateKeyPairSync, randomBytes, randomUUID, sign } from "node:crypto";
import { Chacha20Poly1305 } from "@hpke/chacha20poly1305";
import { CipherSuite, HkdfSha256 } from "@hpke/core";
import { DhkemX25519HkdfSha256 } from "@hpke/dhkem-x25519";
import { expect } from "vitest";
import { openSocket } from "../support/sockets.ts";

const suite = new CipherSuite({
  kem: new DhkemX25519HkdfSha256(),
  kdf: new HkdfSha256(),
  aead: new Chacha20Poly1305(),
});
export const base64 = (bytes) => Buffer.from(bytes).toString("base64");
const bytesOf = (text) => new Uint8Array(Buffer.from(text, "base64"));

export async function newKeys() {
  const hpke = await suite.kem.generateKeyPair();
  return {
    signing: generateKeyPairSync("ed25519"),
    publicKey: base64(await suite.kem.serializePublicKey(hpke.publicKey)),
    async open(sealed) {
      const bytes = bytesOf(sealed);
      return JSON.parse(
        Buffer.from(
          await suite.open({ recipientKey: hpke, enc: bytes.slice(0, 32) }, bytes.slice(32)),
        ),
      );
    },
  };
}

export async function seal(publicKey, value) {
  const recipientPublicKey = await suite.kem.deserializePublicKey(bytesOf(publicKey));
  const { enc, ct } = await suite.seal(
    { recipientPublicKey },
    new TextEncoder().encode(JSON.stringify(value)),
  );
  return base64(Buffer.concat([Buffer.from(enc), Buffer.from(ct)]));
}

export function registration(
  vault_id,
  keys,
  { timestamp = new Date().toISOString(), nonce = randomBytes(32) } = {},
) {
  const signed = Buffer.concat([Buffer.from(vault_id), Buffer.from(timestamp), nonce]);
  return {
    vault_id,
    public_key: keys.publicKey,
    signing_public_key: base64(
      keys.signing.publicKey.export({ type: "spki", format: "der" }).subarray(-32),
    ),
    timestamp,
    nonce: base64(nonce),
    signature: base64(sign(null, signed, keys.signing.privateKey)),
  };
}

export const envelope = (vault_id, more) => ({
  version: "1",
  vault_id,
  request_id: randomUUID(),
  action_type: "read",
  encrypted_payload: "c2VhbGVk",
  expires_at: new Date(Date.now() + 120_000).toISOString(),
  ...more,
});

export const responseTo = ({ request_id }, encrypted_payload = "YW5zd2Vy") => ({
  version: "1",
  request_id,
  encrypted_payload,
  timestamp: new Date().toISOString(),
});

/** `ask` says a frame, and gives the next that comes. */
export async function connect(url) {
  const line = await openSocket(url);
  async function next() {
    await expect.poll(() => line.frames.length, { interval: 2 }).toBeGreaterThan(0);
    const { type, payload, timestamp } = line.frames.shift();
    expect(new Date(timestamp).toISOString()).toBe(timestamp);
    return [type, payload];
  }
  function ask(type, payload) {
    line.say({ type, payload, timestamp: new Date().toISOString() });
    return next();
  }
  return { ...line, next, ask };
}
