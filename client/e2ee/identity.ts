import { type Bytes, concat, randomBytes, toBase64Url, toHex } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { deriveIdBytes } from "../../protocol/names.ts";
import { quiet } from "../events.ts";
import { attach, attached, requireWebCrypto } from "../host.ts";
import { exportPublic, getSuite, KEY_BYTES, labelled } from "./suite.ts";
import { fromText, toText } from "./text.ts";

export interface Identity {
  /** Public text, with which others write to this identity and recognise it. */
  readonly address: string;
  /** Secret text for `importIdentity`. Whoever has it is this identity. */
  export(): string;
}

export interface Secrets {
  pair: CryptoKeyPair;
  /** The body of the address. */
  address: Bytes;
  /** Opens the inbox. The server sees it, and cannot get from it to the key. */
  inboxSecret: string;
}

/** They are out of sight, so that logging an identity or sending it gives nothing away. */
export function secretsOf(identity: Identity): Secrets {
  const found = attached<Secrets>(identity, "secrets");
  if (found) return found;
  const message = "An identity must be what createIdentity or importIdentity resolves to";
  throw new SignalboxError("bad_key", message);
}

/** The member that holds an address's mail, and its room. */
export function inboxOf(address: Bytes): { id: string; room: string } {
  const hex = toHex(address.subarray(KEY_BYTES));
  return { id: `~${hex}`, room: `inbox/${hex}` };
}

async function fromExport(text: string): Promise<Identity> {
  requireWebCrypto();
  const seed = fromText("identity", text);
  const root = await crypto.subtle.importKey("raw", seed, "HKDF", false, ["deriveBits"]);
  const derive = (use: string): Promise<ArrayBuffer> =>
    crypto.subtle.deriveBits(
      { name: "HKDF", hash: "SHA-256", salt: new Uint8Array(), info: labelled(use) },
      root,
      256,
    );
  const { kem } = await getSuite();
  const pair = await kem.deriveKeyPair(await derive("identity key"));
  const inboxSecret = toBase64Url(new Uint8Array(await derive("inbox secret")));
  const address = concat([await exportPublic(pair), await deriveIdBytes(inboxSecret)]);
  const identity = { address: toText("address", address), export: () => toText("identity", seed) };
  return attach(identity, "secrets", { pair, address, inboxSecret });
}

export const importIdentity = (text: string): Promise<Identity> => quiet(fromExport(text));

export const createIdentity = (): Promise<Identity> =>
  importIdentity(toText("identity", randomBytes(32)));
