/**
 * Counts the work that a room does, so that it can be charged to whoever asked for it. The clock cannot
 * do that, since it stands still while a Worker computes. One unit takes about 10 µs.
 */

/** As much as is done in one go, before others get their turn. */
export const SLICE = 2500;

export class Meter {
  total = 0;

  statement(rows: number): void {
    this.total += 2 + rows;
  }

  /** A WebSocket message has come or gone. */
  message(bytes: number): void {
    this.total += 2 + bytes / 16_384;
  }

  /** This much JSON was parsed or written. */
  json(bytes: number): void {
    this.total += bytes / 512;
  }

  /** JSON that comes from outside. A long string takes little time, and many small values much. */
  parsed(json: string | Uint8Array): void {
    const next = (from: number): number =>
      typeof json === "string" ? json.indexOf(",", from) : json.indexOf(0x2c, from);
    for (let at = next(0); at >= 0; at = next(at + 1)) this.total += 1 / 32;
    this.total += json.length / 8192;
  }

  /** This many members, guests or ranges were looked at. */
  items(count: number): void {
    this.total += count / 16;
  }

  /** The headers of this many messages were read. */
  headers(count: number): void {
    this.total += count / 256;
  }

  /** Gives a function that says whether one slice of work has been done since this call. */
  startSlice(): () => boolean {
    const end = this.total + SLICE;
    return () => this.total >= end;
  }
}

/**
 * Work that may take several turns. Wherever it yields it may be paused, and others may change the
 * room. If it yields a promise, it goes on once that has settled.
 */
export type Job<Result = void> = Generator<Promise<unknown> | undefined, Result, undefined>;

/** `await`, for a job. */
export function* awaited<Value>(promise: Promise<Value>): Job<Value> {
  let outcome: PromiseSettledResult<Value> | undefined;
  yield Promise.allSettled([promise]).then(([settled]) => {
    outcome = settled;
  });
  if (outcome?.status === "fulfilled") return outcome.value;
  throw outcome?.reason;
}
