/** A mesh's say in whether there may be a peer connection. */
export interface Place {
  /** Takes a place, if there is one. After a no, the peer is dialled when there is. */
  claim(): boolean;
  /** Why it has no place, while it waits for one. */
  refusal(): string | undefined;
  /** The peer has no place for us. */
  release(): void;
}

/** Shares out a limited number of direct paths. */
export class Places {
  readonly #count: number;
  readonly #taken = new Set<string>();
  /** How to start those who wait for one. */
  readonly #waiting = new Map<string, () => void>();

  constructor(count: number) {
    this.#count = count;
  }

  for(id: string, dial: () => void): Place {
    return {
      claim: () => {
        if (this.#taken.size < this.#count) this.#taken.add(id);
        if (this.#taken.has(id)) this.#waiting.delete(id);
        else this.#waiting.set(id, dial);
        return this.#taken.has(id);
      },
      refusal: () =>
        this.#waiting.has(id) ? "The mesh has maxDirect direct peers already" : undefined,
      release: () => this.#release(id),
    };
  }

  leave(id: string): void {
    this.#waiting.delete(id);
    this.#release(id);
  }

  #release(id: string): void {
    this.#taken.delete(id);
    for (const [next, dial] of this.#waiting) {
      if (this.#taken.size >= this.#count) return;
      this.#waiting.delete(next);
      this.#taken.add(next);
      dial();
    }
  }
}
