/** Sealed entries of a feed, as `docs/e2ee-format.md` describes them: HKDF and AES-GCM from WebCrypto. */
import { type Bytes, concat, randomBytes, toHex, viewOf } from "../../protocol/bytes.ts";
import { encodeValue } from "../../protocol/value.ts";
import type { EntryInfo, FeedInternals } from "../feeds/types.ts";
import { labelled, VERSION } from "./suite.ts";

const WRITER_BYTES = 16;
const NONCE_BYTES = 12;
const TAG_BYTES = 16;
const COUNTER_AT = 1 + WRITER_BYTES;
const HEADER_BYTES = COUNTER_AT + 8;
const CACHED_KEYS = 1000;

type Sender = Pick<EntryInfo, "from" | "user">;

/** Each `secureFeed` is a writer, with a key of its own, and counts its entries from 1. */
export interface Opened {
  writer: string;
  counter: number;
  /** That of AES-GCM, which no other entry has. */
  tag: string;
  plaintext: Bytes;
}

function paramsOf(header: Bytes, { from, user }: Sender): AesGcmParams {
  const iv = new Uint8Array(NONCE_BYTES);
  iv.set(header.subarray(COUNTER_AT), NONCE_BYTES - 8);
  return { name: "AES-GCM", iv, additionalData: concat([header, textOf([from, user])]) };
}

const textOf = (names: (string | undefined)[]): Bytes =>
  encodeValue(names.map((name) => name ?? ""));

export class EntryCipher {
  readonly #secret: CryptoKey;
  readonly #info: Bytes;
  readonly #keys = new Map<string, Promise<CryptoKey>>();
  readonly #writer = randomBytes(WRITER_BYTES);
  #counter = 0;

  static async create(key: Bytes, { room, label, user }: FeedInternals): Promise<EntryCipher> {
    const secret = await crypto.subtle.importKey("raw", key, "HKDF", false, ["deriveKey"]);
    return new EntryCipher(secret, labelled("feed", textOf([room, label, user])));
  }

  private constructor(secret: CryptoKey, info: Bytes) {
    this.#secret = secret;
    this.#info = info;
  }

  async seal(plaintext: Bytes, sender: Sender): Promise<Bytes> {
    const header = concat([Uint8Array.of(VERSION), this.#writer, new Uint8Array(8)]);
    new DataView(header.buffer).setBigUint64(COUNTER_AT, BigInt(++this.#counter));
    const key = await this.#keyOf(this.#writer);
    const sealed = await crypto.subtle.encrypt(paramsOf(header, sender), key, plaintext);
    return concat([header, new Uint8Array(sealed)]);
  }

  /** Undefined for anything that a holder of the key did not seal for this feed, as this sender. */
  async open(data: unknown, sender: Sender): Promise<Opened | undefined> {
    const bytes = viewOf(data);
    if (!bytes || bytes.length <= HEADER_BYTES || bytes[0] !== VERSION) return undefined;
    const header = bytes.slice(0, HEADER_BYTES);
    const writer = header.subarray(1, COUNTER_AT);
    const key = await this.#keyOf(writer);
    const plain = await crypto.subtle
      .decrypt(paramsOf(header, sender), key, bytes.subarray(HEADER_BYTES))
      .catch(() => undefined);
    const counter = Number(new DataView(header.buffer).getBigUint64(COUNTER_AT));
    const tag = toHex(bytes.subarray(-TAG_BYTES));
    return plain && { writer: toHex(writer), counter, tag, plaintext: new Uint8Array(plain) };
  }

  #keyOf(writer: Bytes): Promise<CryptoKey> {
    const name = toHex(writer);
    let key = this.#keys.get(name);
    if (!key) {
      const hkdf = { name: "HKDF", hash: "SHA-256", salt: writer, info: this.#info };
      const aes = { name: "AES-GCM", length: 256 };
      key = crypto.subtle.deriveKey(hkdf, this.#secret, aes, false, ["encrypt", "decrypt"]);
      if (this.#keys.size >= CACHED_KEYS) this.#keys.clear();
      this.#keys.set(name, key);
    }
    return key;
  }
}
