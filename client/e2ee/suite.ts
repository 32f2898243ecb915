/** The one cipher suite of version 1, which `docs/e2ee-format.md` describes. */
import { Aes256Gcm, CipherSuite, HkdfSha256 } from "@hpke/core";
import { DhkemX25519HkdfSha256 } from "@hpke/dhkem-x25519";
import { type Bytes, concat, toUtf8 } from "../../protocol/bytes.ts";

export const VERSION = 1;
/** The size of a public key, and of an `enc`. */
export const KEY_BYTES = 32;

export const suite: CipherSuite = /* @__PURE__ */ new CipherSuite({
  kem: new DhkemX25519HkdfSha256(),
  kdf: new HkdfSha256(),
  aead: new Aes256Gcm(),
});

/** Keeps each use of a key or a hash apart from every other. */
export const labelled = (label: string, ...parts: Uint8Array[]): Bytes =>
  concat([toUtf8(`signalbox.e2ee.v${VERSION} ${label}`), ...parts]);

export const exportPublic = async ({ publicKey }: CryptoKeyPair): Promise<Bytes> =>
  new Uint8Array(await suite.kem.serializePublicKey(publicKey));

/** The key is the first 32 bytes, so the body of an address will do. */
export const importPublic = (bytes: Bytes): Promise<CryptoKey> =>
  suite.kem.deserializePublicKey(bytes.slice(0, KEY_BYTES).buffer);
