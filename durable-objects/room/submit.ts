/**
 * The one write path. Whatever a client says to another, stored or live and in any dialect, goes through
 * `submit`: rights, size, repeats, space, append, readers. So a dialect cannot forget a check.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import { readOnlyToken, SignalboxError } from "../../protocol/errors.ts";
import type { FeedName, Position } from "../../protocol/feeds.ts";
import type { Stored as StoredFrame } from "../../protocol/frames.ts";
import { checkBatch, screen } from "../log/batches.ts";
import { standingOf } from "../log/producers.ts";
import { lifeOf } from "../log/reading.ts";
import type { BatchRow, Sender, Sequence } from "../log/rows.ts";
import { checkSize } from "../shared/json.ts";
import type { WireData } from "../shared/sockets.ts";
import type { Guest } from "./groups.ts";
import type { IdempotencyKey } from "./idempotency.ts";
import type { Rights } from "./participant.ts";
import type { Policy } from "./policy.ts";
import type { RecordChange } from "./records.ts";
import type { RoomParts } from "./room.ts";

interface Stored {
  from: Sender;
  batch: Bytes;
  /** A repeat is known by one of these. `sentAt` is for a batch that has gone out before: the first time. */
  sequence?: (Sequence & { sentAt?: number | undefined }) | undefined;
  key?: IdempotencyKey | undefined;
  /** Messages that are refused may be left out, and the others stored. */
  apart?: boolean | undefined;
}

/** Where a batch's first message is. If all were left out, that is nowhere: 0, with no life. */
export type Receipt = Position & Pick<StoredFrame, "rejected">;

export type Submission =
  | ({ type: "mail"; to: string } & Stored)
  | ({ type: "entry"; to: FeedName } & Stored)
  /** To one member, or to all the others, if they are connected now. */
  | { type: "live"; from: Sender; to: string | undefined; batch: Bytes }
  | {
      /** A guest's frame, for other guests. */
      type: "frame";
      to: Guest[];
      text: string;
      /** What the guest sent, where that is measured in place of the text. */
      original?: WireData;
      /** These are committed before it goes out. */
      records?: RecordChange[];
    };

/**
 * For mail and entries, gives the position of the batch's first message once it is committed, or nothing if
 * it has come before one that must precede it. Throws a refusal.
 */
export function submit(room: RoomParts, rights: Rights, message: Submission): Receipt | undefined {
  if (rights.readOnly) throw readOnlyToken();
  if (message.type === "mail" || message.type === "entry") {
    const { batch, rejected } = message.apart
      ? screen(message.batch, room.limits.MAX_MESSAGE_BYTES)
      : { ...message, rejected: undefined };
    if (rejected && !batch.length) return { life: "", seq: 0, rejected };
    const position =
      message.type === "mail"
        ? store(room, room.mailboxes, message, batch)
        : store(room, room.feeds, message, batch);
    return position && rejected ? { ...position, rejected } : position;
  }
  if (message.type === "frame") {
    checkSize(message.original ?? message.text, room.limits.MAX_MESSAGE_BYTES);
    if (message.records) keepRecords(room, message.records);
    room.groups.notify(message.to, message.text);
    return undefined;
  }
  const { from, to, batch } = message;
  const { online } = room.presence;
  room.meter.headers(checkBatch(batch, room.limits.MAX_MESSAGE_BYTES).count);
  const event = { type: "live", from: from.id, user: from.user, batch } as const;
  if (to === undefined) room.presence.tellOthers(online.get(from.id), event);
  else online.get(to)?.tell([event]);
  return undefined;
}

function store<Name>(
  room: RoomParts,
  policy: Policy<Name>,
  { from, to, sequence, key }: Stored & { to: Name },
  bytes: Bytes,
): Position | undefined {
  const batch = checkBatch(bytes, room.limits.MAX_MESSAGE_BYTES);
  room.meter.headers(batch.count);
  const earlier = key && room.keys.find<Position>(key, bytes);
  if (earlier) return earlier;
  if (sequence) {
    const log = policy.find(to);
    const offsets = log?.offsetsOf(from.id, sequence.client);
    const forgottenUpTo = log?.head.producers.forgottenUpTo ?? policy.forgottenUpTo();
    const standing = standingOf(sequence, offsets, forgottenUpTo);
    if (standing === "early") return undefined;
    if (standing === "unknown") throw mayBeStored();
    if (standing === "repeat" && log) {
      const [, seq = 0, at = 0] = offsets?.find(([n]) => n === sequence.n) ?? [];
      return { life: lifeOf(log, seq, at), seq };
    }
  }
  const session = room.presence.online.get(from.id);
  policy.checkSpace(
    to,
    from,
    batch,
    session?.member.client === sequence?.client ? session : undefined,
  );

  const { log, rows, position } = room.db.transaction(() => {
    // From here on a transient member has an epoch, by which it learns of a deleted room.
    if (session?.member.unstoredEpoch && !room.members.find(from.id))
      room.members.save(room.members.add(from.id));
    return policy.open(to, (log) => {
      const rows = log.append(
        from,
        batch,
        sequence && { client: sequence.client, n: sequence.n, prev: sequence.prev },
      );
      const { first, at } = rows[0] as BatchRow;
      const position = { life: lifeOf(log, first, at), seq: first };
      if (key) room.keys.keep(key, bytes, position, at);
      return { log, rows, position };
    });
  });
  // The runtime holds back all that is sent from here on, until the transaction is durable.
  room.readers.appended(policy.keyOf(to), log, rows);
  return position;
}

const mayBeStored = (): SignalboxError =>
  new SignalboxError(
    "gap",
    "This was first sent so long ago that the room no longer knows whether it was stored",
  );

function keepRecords(room: RoomParts, changes: RecordChange[]): void {
  room.db.transaction(() => {
    if (room.records.apply(changes) <= room.limits.MAX_ROOM_BYTES) return;
    throw new SignalboxError(
      "mailbox_full",
      "Too much is stored (MAX_ROOM_BYTES). Try again later",
    );
  });
  room.scheduler.wakeBy(Math.min(...changes.map(({ expires = Infinity }) => expires)));
}
