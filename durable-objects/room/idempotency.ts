/** Knows a repeated HTTP request by its `Idempotency-Key`, which is kept as a record. */
import type { Bytes } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Limits } from "../shared/settings.ts";
import type { Records } from "./records.ts";
import type { Scheduler } from "./scheduler.ts";

export interface IdempotencyKey {
  /** The key, and all else that tells it from another's: its sender and its destination. */
  names: unknown[];
  /** Its sender will not use it for longer than this. */
  seconds?: number | undefined;
}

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
    const { IDEMPOTENCY_TTL_SECONDS, MAX_IDEMPOTENCY_BYTES } = this.#limits;
    const lotMs = Math.ceil((IDEMPOTENCY_TTL_SECONDS * 1000) / LOTS);
    const endOfLot = (time: number): number => Math.ceil(time / lotMs) * lotMs;
    const isBrief = key.seconds !== undefined && key.seconds < IDEMPOTENCY_TTL_SECONDS;
    const expires = isBrief ? now + 1000 * (key.seconds as number) : endOfLot(now) + LOTS * lotMs;
    const value = { checksum: crc32(batch), result };
    if (this.#records.apply([{ key: recordOf(key), value, expires }]) > MAX_IDEMPOTENCY_BYTES) {
      const message =
        "The room remembers too many idempotency keys (MAX_IDEMPOTENCY_BYTES). Slow down";
      throw new SignalboxError("rate_limited", message);
    }
    this.#scheduler.wakeBy(endOfLot(expires));
  }
}
