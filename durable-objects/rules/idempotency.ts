/** Knows a repeated HTTP request by its `Idempotency-Key`. */
import { crc32 } from "../../protocol/crc.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { CheckedBatch } from "./batches.ts";
import type { Parts } from "./parts.ts";

/** Keys expire together, in this many lots to their time to live, so that few alarms are needed. */
const LOTS = 24;

/**
 * Does the work, unless it has been done for these `names`: the key, its sender and its destination.
 * Either way it gives the work's result. The key and the work are committed together.
 */
export function once<Result>(
  { store, records, limits }: Parts,
  names: unknown[],
  batch: CheckedBatch,
  work: () => Result,
): Result {
  const key = `key ${JSON.stringify(names)}`;
  const checksum = crc32(batch.bytes);
  const earlier = records.get<{ checksum: number; result: Result }>(key);
  if (earlier?.checksum === checksum) return earlier.result;
  if (earlier) {
    const message = "This idempotency key has been used for other data. Give each message its own";
    throw new SignalboxError("bad_request", message);
  }
  const lotMs = Math.ceil((limits.IDEMPOTENCY_TTL_SECONDS * 1000) / LOTS);
  const expires = (Math.ceil(store.host.now() / lotMs) + LOTS) * lotMs;
  return store.transaction(() => {
    const result = work();
    records.put(key, { checksum, result }, expires);
    return result;
  });
}
