/**
 * The one write path. Whatever a client says to another, stored or live and in any dialect, comes through
 * here: rights, size, repeats, the owner's hook, space, append, readers. So a dialect cannot forget a check.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Position } from "../../protocol/feeds.ts";
import type { Rejection, Stored as StoredFrame } from "../../protocol/frames.ts";
import { type CheckedBatch, checkBatch, leaveOut, oversizedIn } from "../log/batches.ts";
import type { Job } from "../log/meter.ts";
import { standingOf } from "../log/producers.ts";
import { lifeOf } from "../log/reading.ts";
import type { BatchRow, Sender, Sequence } from "../log/rows.ts";
import { checkSize } from "../shared/json.ts";
import { checkMayUse, checkWritable, type Rights } from "../shared/rights.ts";
import type { WireData } from "../shared/sockets.ts";
import type { Heading } from "./before-message.ts";
import type { Guest } from "./groups.ts";
import { type IdempotencyKey, producerTtlMs } from "./idempotency.ts";
import type { Destination, Policy } from "./policy.ts";
import type { RecordChange } from "./records.ts";
import type { RoomParts } from "./room.ts";

type Stored = Destination & {
  from: Sender;
  batch: Bytes;
  /** A repeat is known by one of these. `sentAt` is for a batch that has gone out before: the first time. */
  sequence?: (Sequence & { sentAt?: number | undefined }) | undefined;
  key?: IdempotencyKey | undefined;
  /** Messages that are refused may be left out, and the others stored. */
  apart?: boolean | undefined;
};

/** To one member, or to all the others, if they are connected now. */
type Live = { type: "live"; from: Sender; to: string | undefined; batch: Bytes };

export type Submission = Stored | Live;

/** Where a batch's first message is. If all were left out, or it is live, that is nowhere: 0, with no life. */
export type Receipt = Position & Pick<StoredFrame, "rejected">;

/** Passes a guest's frame on, in other words if need be. `records` are committed before it goes out. */
export type Forward = (to: Guest[], text: string, records?: RecordChange[]) => void;

const NOWHERE: Position = { life: "", seq: 0 };

function checkRights(room: RoomParts, rights: Rights, message?: Submission): void {
  if (message?.type === "entry") checkMayUse(rights, "w", message.to.label);
  else checkWritable(rights);
  // Whoever was let in is checked once, but may be revoked while the hook awaits.
  if (room.hook.isSet) room.revocations.check(rights);
}

function headingOf({ type: kind, from, to }: Submission, { sub }: Rights): Heading {
  const where = typeof to === "object" ? { label: to.label, owner: to.user } : { to };
  return { kind, from: from.id, user: from.user, sub, ...where };
}

/** Gives a receipt, or nothing for a batch that has come before one that must precede it. Throws a refusal. */
export function submit(
  room: RoomParts,
  rights: Rights,
  message: Submission,
): Job<Receipt | undefined> {
  if (message.type === "live") return passOn(room, rights, message);
  return message.type === "mail"
    ? store(room, rights, room.mailboxes, message)
    : store(room, rights, room.feeds, message);
}

/**
 * For a guest's frame. Its dialect finds out whom it is for once it is admitted, since that may take time.
 * Without the `original`, what is forwarded is measured.
 */
export function* submitFrame(
  room: RoomParts,
  rights: Rights,
  frame: unknown,
  original?: WireData,
): Job<Forward> {
  const { MAX_MESSAGE_BYTES } = room.limits;
  checkRights(room, rights);
  if (original !== undefined) checkSize(original, MAX_MESSAGE_BYTES);
  if (room.hook.isSet) {
    const refusal = yield* room.hook.askOne({ kind: "live", from: "", sub: rights.sub }, frame);
    if (refusal) throw new SignalboxError("rejected", refusal);
    checkRights(room, rights);
  }
  return (to, text, records) => {
    if (original === undefined) checkSize(text, MAX_MESSAGE_BYTES);
    if (records) room.records.commit(records, room.limits.MAX_ROOM_BYTES);
    room.groups.notify(to, text);
  };
}

function* passOn(room: RoomParts, rights: Rights, message: Live): Job<Receipt> {
  const { from, to } = message;
  let rejected: Rejection[] = [];
  checkRights(room, rights);
  room.meter.headers(checkBatch(message.batch, room.limits.MAX_MESSAGE_BYTES).count);
  if (room.hook.isSet) {
    rejected = yield* room.hook.ask(headingOf(message, rights), message.batch);
    checkRights(room, rights);
  }
  const { online } = room.presence;
  const batch = leaveOut(message.batch, rejected);
  const event = { type: "live", from: from.id, user: from.user, batch } as const;
  if (batch.length && to === undefined) room.presence.tellOthers(online.get(from.id), event);
  else if (batch.length) online.get(to as string)?.tell([event]);
  return receiptOf(NOWHERE, rejected);
}

const receiptOf = (position: Position, rejected: Rejection[]): Receipt =>
  rejected.length ? { ...position, rejected } : position;

function* store<Name>(
  room: RoomParts,
  rights: Rights,
  policy: Policy<Name>,
  message: Stored & { to: Name },
): Job<Receipt | undefined> {
  const { MAX_MESSAGE_BYTES } = room.limits;
  const { from, sequence, key, apart, batch: bytes } = message;
  let earlier = findEarlier(room, policy, message);
  // What was stored under earlier rights is still to be confirmed.
  if (typeof earlier !== "object") checkRights(room, rights, message);
  const oversized = apart ? oversizedIn(bytes, MAX_MESSAGE_BYTES) : [];
  const sound = leaveOut(bytes, oversized);
  if (oversized.length && !sound.length) return receiptOf(NOWHERE, oversized);
  const batch = checkBatch(sound, MAX_MESSAGE_BYTES);
  const count = batch.count + oversized.length;
  room.meter.headers(count);

  // The hook may judge a repeat otherwise, so what it has refused of a batch is remembered.
  const name = key
    ? room.hook.isSet && [...key.names, crc32(bytes)]
    : sequence && [policy.keyOf(message.to), from.id, sequence.client, sequence.n];
  const recall = (): Rejection[] | undefined => (name ? room.keys.findRejected(name) : undefined);
  let verdicts = oversized;
  if (!earlier && room.hook.isSet && !recall()) {
    verdicts = yield* room.hook.ask(headingOf(message, rights), bytes, oversized);
    checkRights(room, rights, message);
    earlier = findEarlier(room, policy, message);
  }
  if (earlier === "early") return undefined;
  const recalled = earlier || room.hook.isSet ? recall() : undefined;
  const rejected =
    recalled ?? (earlier ? oversized : apart ? verdicts : allOrNone(verdicts, count));
  const remember = (): void => {
    if (name && !recalled && rejected.length > oversized.length)
      room.keys.keepRejected(name, rejected, room.now(), key);
  };

  if (rejected.length === count) {
    const { code, message: text } = rejected[0] as Rejection;
    room.db.transaction(remember);
    if (!apart) throw new SignalboxError(code, text);
    return receiptOf(NOWHERE, rejected);
  }
  if (earlier) return receiptOf(earlier, rejected);
  const rest =
    rejected.length > oversized.length
      ? checkBatch(leaveOut(bytes, rejected), MAX_MESSAGE_BYTES)
      : batch;
  return receiptOf(append(room, rights, policy, message, rest, remember), rejected);
}

/** For a batch whose messages cannot be refused apart. */
const allOrNone = ([first]: Rejection[], count: number): Rejection[] =>
  first ? Array.from({ length: count }, (_, index) => ({ ...first, index })) : [];

/** For a repeat, where it was stored. */
function findEarlier<Name>(
  room: RoomParts,
  policy: Policy<Name>,
  { from, to, sequence, key, batch }: Stored & { to: Name },
): Position | "early" | undefined {
  if (key) return room.keys.find<Position>(key, batch);
  if (!sequence) return undefined;
  const log = policy.find(to);
  const offsets = log?.offsetsOf(from.id, sequence.client);
  const forgottenUpTo = log?.head.producers.forgottenUpTo ?? policy.forgottenUpTo();
  const standing = standingOf(sequence, offsets, forgottenUpTo);
  if (standing === "early") return standing;
  // What the hook has refused of a batch is forgotten sooner than that the batch has come.
  const sentAt = sequence.sentAt ?? offsets?.at(-1)?.[2] ?? Infinity;
  const isStale =
    standing === "repeat" && room.hook.isSet && sentAt + producerTtlMs(room.limits) <= room.now();
  if (standing === "unknown" || isStale) {
    const text =
      "This was first sent so long ago that the room no longer knows whether it was stored";
    throw new SignalboxError("gap", text);
  }
  if (standing !== "repeat" || !log) return undefined;
  const [, seq = 0, at = 0] = offsets?.find(([n]) => n === sequence.n) ?? [];
  return { life: lifeOf(log, seq, at), seq };
}

/** `also` is committed with the batch, or not at all. */
function append<Name>(
  room: RoomParts,
  rights: Rights,
  policy: Policy<Name>,
  message: Stored & { to: Name },
  batch: CheckedBatch,
  also: () => void,
): Position {
  const { from, to, sequence, key } = message;
  const session = room.presence.online.get(from.id);
  const waiter = session?.member.client === sequence?.client ? session : undefined;
  const sub = rights.sub === (from.user ?? from.id) ? undefined : rights.sub;
  const sender = { id: from.id, user: from.user, sub };
  policy.checkSpace(to, from, batch, waiter);

  const { log, rows, position } = room.db.transaction(() => {
    // From here on a transient member has an epoch, by which it learns of a deleted room.
    if (session?.member.unstoredEpoch && !room.members.find(from.id))
      room.members.save(room.members.add(from.id));
    return policy.open(to, (log) => {
      const numbered = sequence && { client: sequence.client, n: sequence.n, prev: sequence.prev };
      const rows = log.append(sender, batch, numbered);
      const { first, at } = rows[0] as BatchRow;
      const position = { life: lifeOf(log, first, at), seq: first };
      if (key) room.keys.keep(key, message.batch, position, at);
      also();
      room.events.stored(message, log, rows);
      room.push.stored(message, rows, rights);
      return { log, rows, position };
    });
  });
  // The runtime holds back all that is sent from here on, until the transaction is durable.
  room.readers.appended(policy.keyOf(to), log, rows);
  return position;
}
