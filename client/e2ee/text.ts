/** Keys, identities and addresses as text that fits a URL, with a checksum against mistyping. */
import { type Bytes, concat, fromBase64, toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import { SignalboxError } from "../../protocol/errors.ts";

const FORMS = {
  key: { prefix: "sbk1_", size: 32, code: "bad_key", source: "createKey(), not a password" },
  identity: { prefix: "sbi1_", size: 32, code: "bad_key", source: "identity.export()" },
  address: { prefix: "sba1_", size: 48, code: "bad_address", source: "identity.address" },
} as const;

type Form = keyof typeof FORMS;

/** Not a hash, because WebCrypto is asynchronous and `createKey` is not. */
function checksum(bytes: Uint8Array): Bytes {
  const crc = crc32(bytes);
  return Uint8Array.of(crc >> 24, crc >> 16, crc >> 8, crc);
}

export function toText(form: Form, body: Bytes): string {
  const { prefix } = FORMS[form];
  return prefix + toBase64Url(concat([body, checksum(concat([toUtf8(prefix), body]))]));
}

/** Gives the body. Spaces and line breaks do not matter, nor does the `#` of a URL fragment. */
export function fromText(form: Form, given: unknown): Bytes {
  const { prefix, size, code, source } = FORMS[form];
  const text = typeof given === "string" ? given.replace(/\s/g, "").replace(/^#/, "") : "";
  if (text.startsWith(prefix) && /^[\w-]+$/.test(text)) {
    const digits = text.slice(prefix.length);
    const body = digits.length % 4 === 1 ? undefined : fromBase64(digits).slice(0, size);
    if (body?.length === size && toText(form, body) === text) return body;
    throw new SignalboxError(code, `The ${form} is mistyped or cut short. Copy it again`);
  }
  throw new SignalboxError(code, `The ${form} must be the text ${prefix}… from ${source}`);
}
