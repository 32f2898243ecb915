import { type Bytes, slicesOf } from "../../../protocol/bytes.ts";
import { CHUNK_BYTES, CHUNK_CHARGE, type Chunk } from "./frames.ts";

/** The chunks that a sender keeps: all after `base`, which is the end of a unit. */
export class ChunkLog {
  base = 0;
  last = 0;
  readonly #run: string;
  /** By number, each with the sum of all charges before its own. */
  readonly #entries = new Map<number, { chunk: Chunk; before: number }>();
  #total = 0;

  constructor(run: string) {
    this.#run = run;
  }

  append(unit: Bytes, batch?: boolean): void {
    for (const [at, bytes] of slicesOf(unit, CHUNK_BYTES)) {
      const chunk = { run: this.#run, n: ++this.last, at, size: unit.length, bytes, batch };
      this.#entries.set(chunk.n, { chunk, before: this.#total });
      this.#total += bytes.length + CHUNK_CHARGE;
    }
  }

  get(n: number): Chunk {
    return this.#entries.get(n)?.chunk as Chunk;
  }

  /** The charge of the chunks after `from`, up to `to`. */
  between(from: number, to: number): number {
    const upTo = (n: number): number => this.#entries.get(n + 1)?.before ?? this.#total;
    return to > from ? upTo(to) - upTo(from) : 0;
  }

  /** The end of the last whole unit within the chunks up to `n`. */
  unitEnd(n: number): number {
    const next = this.#entries.get(n + 1)?.chunk;
    return Math.max(this.base, Math.min(this.last, n - (next?.at ?? 0) / CHUNK_BYTES));
  }

  /** Lets go of the whole units up to `n`. */
  release(n: number): void {
    for (const end = this.unitEnd(n); this.base < end; ) this.#entries.delete(++this.base);
  }
}
