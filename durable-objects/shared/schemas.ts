/** The shapes that the server accepts from a native client. */
import * as v from "valibot";
import type { Bytes } from "../../protocol/bytes.ts";
import { type ErrorCode, SignalboxError } from "../../protocol/errors.ts";
import {
  type ClientFrame,
  type Hello,
  HIDDEN_LEASE_MS,
  LEASE_MS,
  MAX_ITEMS,
} from "../../protocol/frames.ts";
import { decodeValue } from "../../protocol/value.ts";
import { checkContainers } from "./json-syntax.ts";

/** Checks a value. The error says where it is wrong and what belongs there, and never quotes it. */
export function parse<T>(
  schema: v.GenericSchema<unknown, T>,
  value: unknown,
  what: string,
  code: ErrorCode = "bad_frame",
): T {
  const result = v.safeParse(schema, value, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  const field = v.getDotPath(issue);
  const expected = issue.expected ?? issue.type.replace("_", " ");
  throw new SignalboxError(code, `Bad ${what}: expected ${expected}${field ? ` at ${field}` : ""}`);
}

/** `inspect` sees the JSON before it is parsed, and may refuse it. */
export function decodeFrame(data: Uint8Array, what: string, inspect = checkContainers): unknown {
  try {
    return decodeValue(data, true, inspect);
  } catch (error) {
    throw new SignalboxError("bad_frame", `Bad ${what}. ${(error as Error).message}`);
  }
}

export const count = v.pipe(v.number(), v.safeInteger(), v.minValue(0));
export const bytes = v.instance(Uint8Array) as v.GenericSchema<Bytes>;
const lease = v.pipe(v.number(), v.minValue(LEASE_MS), v.maxValue(HIDDEN_LEASE_MS));
const tag = v.pipe(v.string(), v.minLength(1), v.maxLength(64));
const list = <T>(item: v.GenericSchema<unknown, T>): v.GenericSchema<unknown, T[]> =>
  v.pipe(v.array(item), v.maxLength(MAX_ITEMS));

const hello: v.GenericSchema<unknown, Hello> = v.object({
  id: v.optional(v.string()),
  secret: v.optional(v.string()),
  user: v.optional(v.string()),
  client: tag,
  attempt: v.optional(count),
  since: v.optional(count),
  life: v.optional(tag),
  after: v.optional(count),
  meta: v.optional(bytes),
  lease: v.optional(lease),
  transient: v.optional(v.boolean()),
  features: v.optional(v.array(tag)),
  packet: v.optional(bytes),
});

const numbered = {
  n: v.pipe(count, v.minValue(1)),
  prev: v.optional(count),
  sentAt: v.optional(count),
  apart: v.optional(v.boolean()),
  batch: bytes,
};
const feed = v.object({ label: v.optional(v.string()), user: v.optional(v.string()) });
const place = v.object({ life: tag, seq: count });

const frames = [
  v.object({ type: v.literal("send"), to: v.string(), ...numbered }),
  v.object({ type: v.literal("publish"), feed, ...numbered }),
  v.object({
    type: v.literal("subscribe"),
    tag: count,
    feed,
    after: v.optional(place),
    last: v.optional(count),
    asOf: v.optional(count),
    before: v.nullish(place),
  }),
  v.object({ type: v.literal("unsubscribe"), tag: count }),
  v.object({ type: v.literal("ack"), ranges: list(v.tuple([count, count])) }),
  v.object({ type: v.literal("live"), to: v.optional(v.string()), batch: bytes }),
  v.object({ type: v.literal("mark"), tag: count }),
  v.object({ type: v.literal("meta"), meta: v.optional(bytes) }),
  v.object({ type: v.literal("lease"), ms: lease }),
  v.object({ type: v.literal("sweep") }),
  v.object({ type: v.literal("sync"), tag: count }),
  v.object({ type: v.literal("bye") }),
  v.object({ type: v.literal("part"), size: count, at: v.optional(count), bytes }),
  v.object({ type: v.literal("probe"), tag: count }),
  v.object({ type: v.literal("echo"), tag: count }),
] as const;
const anyFrame = v.variant("type", frames);
const frameOfType = new Map<unknown, v.GenericSchema<unknown, ClientFrame>>(
  frames.map((frame) => [frame.entries.type.literal, frame]),
);
// A variant tries its options in turn, and words a complaint about each that does not match.
const packet = list<ClientFrame>(
  v.lazy((frame) => frameOfType.get((frame as ClientFrame | null)?.type) ?? anyFrame),
);

export const parseHello = (data: Uint8Array): Hello =>
  parse(hello, decodeFrame(data, "hello"), "hello");

export const parsePacket = (data: Uint8Array): ClientFrame[] =>
  parse(packet, decodeFrame(data, "packet"), "packet");
