/** The one cipher suite of version 1, which `docs/e2ee-format.md` describes. */
import {
  Aes256Gcm,
  CipherSuite,
  HkdfSha256,
  type KemInterface,
  DhkemX25519HkdfSha256 as NativeX25519,
} from "@hpke/core";
import { DhkemX25519HkdfSha256 as PortableX25519 } from "@hpke/dhkem-x25519";
import { type Bytes, concat, toUtf8 } from "../../protocol/bytes.ts";

export const VERSION = 1;
/** The size of a public key, and of an `enc`. */
export const KEY_BYTES = 32;

const suiteWith = (kem: KemInterface): CipherSuite =>
  new CipherSuite({ kem, kdf: new HkdfSha256(), aead: new Aes256Gcm() });

/** Whether all that we ask of X25519 works. It must also refuse a key that gives a secret of zeros. */
async function isSound({ kem }: CipherSuite): Promise<boolean> {
  const zeros = new ArrayBuffer(KEY_BYTES);
  const pair = await kem.deriveKeyPair(zeros);
  const { enc } = await kem.encap({ recipientPublicKey: pair.publicKey });
  await kem.decap({ recipientKey: pair, enc });
  return kem.decap({ recipientKey: pair, enc: zeros }).then(
    () => false,
    () => true,
  );
}

/** Not a promise, since in a Worker one of another request might never settle. */
let chosen: CipherSuite | undefined;

/** With WebCrypto's X25519, or where that is missing, with a slower one that gives the same bytes. */
export async function getSuite(): Promise<CipherSuite> {
  if (chosen) return chosen;
  const native = suiteWith(new NativeX25519());
  const works = await isSound(native).catch(() => false);
  chosen ??= works ? native : suiteWith(new PortableX25519());
  return chosen;
}

/** Keeps each use of a key or a hash apart from every other. */
export const labelled = (label: string, ...parts: Uint8Array[]): Bytes =>
  concat([toUtf8(`signalbox.e2ee.v${VERSION} ${label}`), ...parts]);

export const exportPublic = async ({ publicKey }: CryptoKeyPair): Promise<Bytes> =>
  new Uint8Array(await (await getSuite()).kem.serializePublicKey(publicKey));

/** The key is the first 32 bytes, so the body of an address will do. */
export const importPublic = async (bytes: Bytes): Promise<CryptoKey> =>
  (await getSuite()).kem.deserializePublicKey(bytes.slice(0, KEY_BYTES).buffer);
