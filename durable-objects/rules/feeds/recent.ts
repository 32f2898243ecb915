/** What each value takes beyond its own bytes. */
const OVERHEAD = 512;

/** The values that were put last, up to a size. */
export class Recent<Value> {
  readonly #maxBytes: number;
  readonly #items = new Map<string, { value: Value; size: number }>();
  #bytes = 0;

  constructor(maxBytes: number) {
    this.#maxBytes = maxBytes;
  }

  get(key: string): Value | undefined {
    return this.#items.get(key)?.value;
  }

  put(key: string, value: Value, bytes: number): Value {
    const size = bytes + OVERHEAD;
    this.#delete(key);
    for (const oldest of this.#items.keys()) {
      if (this.#bytes + size <= this.#maxBytes) break;
      this.#delete(oldest);
    }
    this.#items.set(key, { value, size });
    this.#bytes += size;
    return value;
  }

  clear(): void {
    this.#items.clear();
    this.#bytes = 0;
  }

  #delete(key: string): void {
    this.#bytes -= this.#items.get(key)?.size ?? 0;
    this.#items.delete(key);
  }
}
