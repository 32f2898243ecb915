/** Bytes in ordinary memory, which is what WebCrypto, `fetch` and sockets accept. */
export type Bytes = Uint8Array<ArrayBuffer>;

// Made when first used: importing the library must work where they are missing, as in Jest.
let encoder: TextEncoder | undefined;
let decoder: TextDecoder | undefined;

export function utf8Encoder(): TextEncoder {
  encoder ??= new TextEncoder();
  return encoder;
}

export const toUtf8 = (text: string): Bytes => utf8Encoder().encode(text) as Bytes;

/** Throws on bytes that are not UTF-8. */
export function fromUtf8(bytes: Uint8Array): string {
  decoder ??= new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });
  return decoder.decode(bytes);
}

/** Whether UTF-8 can carry it: it has no half of a surrogate pair. Browsers before 2023 lack the method. */
export const isWellFormed = (text: string): boolean =>
  (text as { isWellFormed?(): boolean }).isWellFormed?.() ?? !/\p{Surrogate}/u.test(text);

export function tagOf(value: unknown): string {
  const tag = {}.toString.call(value);
  // By far the commonest, and so worth sparing a new string.
  return tag === "[object Object]" ? "Object" : tag.slice(8, -1);
}

/** A view of the value's bytes, if it is a buffer or any view of one. */
export function viewOf(value: unknown): Bytes | undefined {
  if (ArrayBuffer.isView(value)) {
    return new Uint8Array(value.buffer as ArrayBuffer, value.byteOffset, value.byteLength);
  }
  // Not `instanceof`, which fails for one from another frame or realm.
  const isBuffer = typeof value === "object" && tagOf(value) === "ArrayBuffer";
  return isBuffer ? new Uint8Array(value as ArrayBuffer) : undefined;
}

export function concat(parts: Uint8Array[]): Bytes {
  const whole = new Uint8Array(parts.reduce((sum, part) => sum + part.length, 0));
  copyInto(whole, parts, 0);
  return whole;
}

export function copyInto(whole: Uint8Array, parts: Uint8Array[], start: number): void {
  let offset = start;
  for (const part of parts) {
    whole.set(part, offset);
    offset += part.length;
  }
}

/** Views of at most `size` bytes, each with its offset. */
export function* slicesOf(bytes: Bytes, size: number): Iterable<[at: number, slice: Bytes]> {
  for (let at = 0; at < bytes.length; at += size) yield [at, bytes.subarray(at, at + size)];
}

export function toBase64(bytes: Uint8Array): string {
  let binary = "";
  for (const byte of bytes) binary += String.fromCharCode(byte);
  return btoa(binary);
}

export const toBase64Url = (bytes: Uint8Array): string =>
  toBase64(bytes).replace(/=/g, "").replace(/\+/g, "-").replace(/\//g, "_");

/** Reads either alphabet, padded or not. Throws on anything else. */
export function fromBase64(text: string): Bytes {
  const binary = atob(text.replace(/-/g, "+").replace(/_/g, "/"));
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return bytes;
}

export const toHex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

export const randomBytes = (length: number): Bytes =>
  crypto.getRandomValues(new Uint8Array(length));

/** 144 random bits, as text that fits a URL. */
export const randomId = (): string => toBase64Url(randomBytes(18));

export const sha256 = async (bytes: Bytes): Promise<Bytes> =>
  new Uint8Array(await crypto.subtle.digest("SHA-256", bytes));
