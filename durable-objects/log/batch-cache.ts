/**
 * The batches that were written or read last, since a reader is likely to want them next. All the
 * objects of an isolate share it, as they share its memory.
 */
import type { Bytes } from "../../protocol/bytes.ts";

/** What each batch takes beyond its own bytes. */
const OVERHEAD = 256;

export const batchCache = {
  maxBytes: 4 << 20,
  bytes: 0,
  batches: new Map<string, Bytes>(),

  put(key: string, batch: Bytes): Bytes {
    this.delete(key);
    this.batches.set(key, batch);
    this.bytes += batch.length + OVERHEAD;
    for (const oldest of this.batches.keys()) {
      if (this.bytes <= this.maxBytes) break;
      this.delete(oldest);
    }
    return batch;
  },

  delete(key: string): void {
    const batch = this.batches.get(key);
    if (batch) this.bytes -= batch.length + OVERHEAD;
    this.batches.delete(key);
  },
};
