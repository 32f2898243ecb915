/** Sealing and opening the letters of an inbox. */
import { type Bytes, concat } from "../../protocol/bytes.ts";
import { type ErrorBody, SignalboxError } from "../../protocol/errors.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import type { Secrets } from "./identity.ts";
import { getSuite, importPublic, KEY_BYTES, labelled, VERSION } from "./suite.ts";
import { fromText, toText } from "./text.ts";

const HEADER = /* @__PURE__ */ Uint8Array.of(VERSION);
const ANONYMOUS = 0;
const PROVEN = 1;

export interface Content {
  id: string;
  /** An encoded value. */
  data?: Bytes | undefined;
  reply?: string | undefined;
  /** For an inbox of version 0.1: the end of the caller's wait, by its own clock. */
  expires?: number | undefined;
  /** How long the caller waits in all, in ms. It also says that the caller takes challenges. */
  waits?: number | undefined;
  challenge?: string | undefined;
  /** A caller chooses where its answer goes, so an answer must never pass for a message. */
  answer?: boolean | undefined;
  error?: ErrorBody | undefined;
}

export interface Letter extends Omit<Content, "data" | "reply"> {
  data: unknown;
  /** The sender's address, if it has proved it. */
  from: string | undefined;
  reply: Bytes | undefined;
}

export interface LetterInfo {
  /** The sender's address. Unset for an anonymous sender. */
  from: string | undefined;
}

export const repeated = (): SignalboxError =>
  new SignalboxError("tampered", "Skipped a letter that has come before");

async function seal(to: Bytes, info: Bytes, text: Bytes, sender?: Secrets): Promise<Bytes> {
  const suite = await getSuite();
  const recipientPublicKey = await importPublic(to);
  const params = { recipientPublicKey, info, ...(sender && { senderKey: sender.pair }) };
  const { enc, ct } = await suite.seal(params, text, HEADER).catch(() => {
    throw new SignalboxError("bad_address", "The address does not hold a usable key");
  });
  return concat([new Uint8Array(enc), new Uint8Array(ct)]);
}

async function open(own: Secrets, info: Bytes, sealed: Bytes, sender?: Bytes): Promise<Bytes> {
  const suite = await getSuite();
  const params = {
    recipientKey: own.pair,
    enc: sealed.slice(0, KEY_BYTES),
    info,
    ...(sender && { senderPublicKey: await importPublic(sender) }),
  };
  return new Uint8Array(await suite.open(params, sealed.slice(KEY_BYTES), HEADER));
}

/** `to` is the body of an address. */
export async function sealLetter(to: Bytes, content: Content, from?: Secrets): Promise<Bytes> {
  const text = encodeValue(content);
  const inner = from
    ? [
        Uint8Array.of(PROVEN),
        from.address,
        await seal(to, labelled("proof", to, from.address), text, from),
      ]
    : [Uint8Array.of(ANONYMOUS), text];
  return concat([HEADER, await seal(to, labelled("letter", to), concat(inner))]);
}

async function read(own: Secrets, sealed: unknown): Promise<Letter | undefined> {
  if (!(sealed instanceof Uint8Array) || sealed[0] !== VERSION) return undefined;
  const inner = await open(own, labelled("letter", own.address), sealed.slice(1));
  if (inner[0] !== ANONYMOUS && inner[0] !== PROVEN) return undefined;
  const sender = inner[0] === PROVEN ? inner.slice(1, 1 + own.address.length) : undefined;
  const rest = inner.subarray(1 + (sender?.length ?? 0));
  const text = sender
    ? await open(own, labelled("proof", own.address, sender), rest, sender)
    : rest;

  const { id, data, reply, expires, waits, challenge, answer, error } = decodeValue(
    text,
  ) as Content;
  if (typeof id !== "string" || id.length > 64) return undefined;
  if (reply !== undefined && typeof expires !== "number") return undefined;
  return {
    id,
    expires,
    waits: typeof waits === "number" ? waits : undefined,
    challenge,
    answer,
    error,
    data: data === undefined ? data : decodeValue(data),
    from: sender && toText("address", sender),
    reply: reply === undefined ? reply : fromText("address", reply),
  };
}

/** Gives the letter or throws `unreadable`, whatever was sent. */
export async function openLetter(own: Secrets, sealed: unknown): Promise<Letter> {
  const letter = await read(own, sealed).catch(() => undefined);
  if (letter) return letter;
  const message = "Skipped mail that does not open: it was changed, or not sealed to this address";
  throw new SignalboxError("unreadable", message);
}
