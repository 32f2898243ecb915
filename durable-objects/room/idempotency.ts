/** The records that give a repeat the same answer: a request's `Idempotency-Key`, and a batch's refusals. */
import type { Bytes } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import { type ErrorCode, SignalboxError } from "../../protocol/errors.ts";
import type { Rejection } from "../../protocol/frames.ts";
import type { Limits } from "../shared/settings.ts";
import type { Records } from "./records.ts";
import type { Scheduler } from "./scheduler.ts";

export interface IdempotencyKey {
  /** The key, and all else that tells it from another's: its sender and its destination. */
  names: unknown[];
  /** Its sender will not use it for longer than this. */
  seconds?: number | undefined;
}

type RejectedByText = [code: ErrorCode, message: string, indexes: number[]][];

/** For how long a batch that is sent again is known by its number. */
export const producerTtlMs = (limits: Limits): number =>
  1000 * Math.max(limits.MAIL_TTL_SECONDS, limits.IDEMPOTENCY_TTL_SECONDS);

/** Keys are purged together, in this many lots to their time to live, so that few alarms are needed. */
const LOTS = 24;

const recordOf = ({ names }: IdempotencyKey): string => `key ${JSON.stringify(names)}`;

export class IdempotencyKeys {
  readonly #records: Records;
  readonly #scheduler: Scheduler;
  readonly #limits: Limits;

  constructor(records: Records, scheduler: Scheduler, limits: Limits) {
    this.#records = records;
    this.#scheduler = scheduler;
    this.#limits = limits;
  }

  /** What came of the first request with this key, if there was one. */
  find<Result>(key: IdempotencyKey, batch: Bytes): Result | undefined {
    const earlier = this.#records.get<{ checksum: number; result: Result }>(recordOf(key));
    if (!earlier || earlier.checksum === crc32(batch)) return earlier?.result;
    const message = "This idempotency key has been used for other data. Give each message its own";
    throw new SignalboxError("bad_request", message);
  }

  /** Call it in the transaction that stores the batch. */
  keep(key: IdempotencyKey, batch: Bytes, result: unknown, now: number): void {
    this.#put(recordOf(key), { checksum: crc32(batch), result }, this.#endOf(key, now));
  }

  /** What the owner's hook has refused of the batch that has these names, if anything. */
  findRejected(names: unknown[]): Rejection[] | undefined {
    return this.#records
      .get<RejectedByText>(`rejected ${JSON.stringify(names)}`)
      ?.flatMap(([code, message, indexes]) => indexes.map((index) => ({ index, code, message })))
      .sort((a, b) => a.index - b.index);
  }

  /** It is kept for as long as a repeat of that batch is known. Call it within a transaction. */
  keepRejected(names: unknown[], rejected: Rejection[], now: number, key?: IdempotencyKey): void {
    const value: RejectedByText = [...Map.groupBy(rejected, ({ message }) => message)].map(
      ([message, same]) => [(same[0] as Rejection).code, message, same.map(({ index }) => index)],
    );
    const expires = key ? this.#endOf(key, now) : this.#endOfLot(now + producerTtlMs(this.#limits));
    this.#put(`rejected ${JSON.stringify(names)}`, value, expires);
  }

  #endOf({ seconds = Infinity }: IdempotencyKey, now: number): number {
    const most = this.#limits.IDEMPOTENCY_TTL_SECONDS;
    return seconds < most ? now + 1000 * seconds : this.#endOfLot(now + 1000 * most);
  }

  #endOfLot(time: number): number {
    const lotMs = Math.ceil((this.#limits.IDEMPOTENCY_TTL_SECONDS * 1000) / LOTS);
    return Math.ceil(time / lotMs) * lotMs;
  }

  #put(key: string, value: unknown, expires: number): void {
    if (this.#records.apply([{ key, value, expires }]) > this.#limits.MAX_IDEMPOTENCY_BYTES) {
      const message =
        "The room remembers too many idempotency keys (MAX_IDEMPOTENCY_BYTES). Slow down";
      throw new SignalboxError("rate_limited", message);
    }
    this.#scheduler.wakeBy(this.#endOfLot(expires));
  }
}
