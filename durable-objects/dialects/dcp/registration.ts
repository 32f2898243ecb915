/** A vault proves its signing key. The first key to do so keeps the vault for good. */
import * as v from "valibot";
import {
  type Bytes,
  concat,
  fromBase64,
  toBase64,
  toHex,
  toUtf8,
} from "../../../protocol/bytes.ts";
import type { RoomView } from "../../connection/dialect.ts";
import { awaited, type Job } from "../../log/meter.ts";
import type { RecordChange } from "../../room/records.ts";
import { parse } from "../../shared/schemas.ts";
import { RelayError } from "./errors.ts";

const SKEW_MS = 5 * 60_000;
/** Far beyond the skew, after which the timestamp alone refuses a registration that is replayed. */
const NONCE_MS = 24 * 3_600_000;

const text = v.pipe(v.string(), v.nonEmpty(), v.maxLength(1024));
const registration = v.object({
  vault_id: text,
  public_key: text,
  signing_public_key: text,
  timestamp: text,
  nonce: text,
  signature: text,
});

/** The signed fields are joined with nothing between, so where the time ends must be beyond doubt. */
const ISO_TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d:\d\d)$/;

const P = 2n ** 255n - 19n;
const ORDER_8_Y = 0x05fc536d880238b13933c6d305acdfd5f098eff289f4c345b027b2c28f95e826n;

/**
 * Anyone can sign for such a key. The runtime refuses them only under a compatibility flag, which
 * a Worker that mounts Signalbox may not have.
 */
function hasSmallOrder(key: Bytes): boolean {
  const y = BigInt.asUintN(255, BigInt(`0x${toHex(key.toReversed())}`)) % P;
  return [0n, 1n, P - 1n, ORDER_8_Y, P - ORDER_8_Y].includes(y);
}

const unauthorized = (message: string): RelayError => new RelayError("RELAY_UNAUTHORIZED", message);

function bytesIn(base64: string, what: string, fits: (length: number) => boolean): Bytes {
  try {
    const bytes = fromBase64(base64);
    if (fits(bytes.length)) return bytes;
  } catch {
    // Not base64, which has the same remedy.
  }
  throw unauthorized(`The ${what}, in base64`);
}

async function isSigned(key: Bytes, signature: Bytes, signed: Bytes): Promise<boolean> {
  try {
    const imported = await crypto.subtle.importKey("raw", key, "Ed25519", false, ["verify"]);
    return await crypto.subtle.verify("Ed25519", imported, signature, signed);
  } catch {
    return false;
  }
}

/**
 * Throws unless the payload registers this vault. Gives the vault's id as the client spells it, and the
 * records that the caller is to commit at once, so that two registrations cannot both pass.
 */
export function* register(
  room: RoomView,
  vault: string,
  payload: unknown,
): Job<{ id: string; records: RecordChange[] }> {
  const given = parse(registration, payload, "registration");
  if (given.vault_id.normalize() !== vault)
    throw unauthorized("vault_id must be the one in the URL");
  const age = Math.abs(room.now() - Date.parse(given.timestamp));
  if (!(ISO_TIME.test(given.timestamp) && age <= SKEW_MS)) {
    throw unauthorized("The timestamp must be an ISO time within 5 minutes. Check the clock");
  }
  const key = bytesIn(given.signing_public_key, "signing key must be 32 bytes", (n) => n === 32);
  const signature = bytesIn(given.signature, "signature must be 64 bytes", (n) => n === 64);
  const nonce = bytesIn(given.nonce, "nonce must be 32 bytes or more", (n) => n >= 32);
  if (hasSmallOrder(key)) throw unauthorized("The signing key has small order. Make a new one");
  const signed = concat([toUtf8(given.vault_id), toUtf8(given.timestamp), nonce]);
  if (!(yield* awaited(isSigned(key, signature, signed))))
    throw unauthorized("The signature is wrong");

  const { records } = room;
  const bound = records.get<string>("vault key");
  if (bound && bound !== toBase64(key)) {
    throw unauthorized("Another signing key has this vault. Its operator can delete the binding");
  }
  const used = `nonce ${toBase64(nonce)}`;
  if (records.get(used)) throw unauthorized("The nonce has been used. Make a new one");
  const binding = bound ? [] : [{ key: "vault key", value: toBase64(key) }];
  const expires = room.now() + NONCE_MS;
  return { id: given.vault_id, records: [{ key: used, value: true, expires }, ...binding] };
}
