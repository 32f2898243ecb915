/** A member's `meta`: its name, and its inbox's address, signed so that the server cannot swap it. */

export interface Card {
  name: string;
  address: string;
  signature: Uint8Array<ArrayBuffer>;
}

const HMAC = { name: "HMAC", hash: "SHA-256" };
const bytesOf = (text: string): Uint8Array<ArrayBuffer> => new TextEncoder().encode(text);
const hmacKey = (key: string): Promise<CryptoKey> =>
  crypto.subtle.importKey("raw", bytesOf(key), HMAC, false, ["sign", "verify"]);

export async function makeCard(key: string, name: string, address: string): Promise<Card> {
  const signature = await crypto.subtle.sign(HMAC, await hmacKey(key), bytesOf(address));
  return { name, address, signature: new Uint8Array(signature) };
}

/** The card's address, if a holder of the room's key made it. */
export async function addressOn(
  key: string,
  card: Partial<Card> | undefined,
): Promise<string | undefined> {
  const { address, signature } = card ?? {};
  if (typeof address !== "string" || !(signature instanceof Uint8Array)) return undefined;
  const sound = await crypto.subtle.verify(HMAC, await hmacKey(key), signature, bytesOf(address));
  return sound ? address : undefined;
}
