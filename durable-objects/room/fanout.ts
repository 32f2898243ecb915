/** Telling one session may end it, which is news in turn. This keeps that in order, without recursing. */
export class Fanout {
  readonly #queue: (() => void)[] = [];

  run(tellAll: () => void): void {
    if (this.#queue.push(tellAll) > 1) return;
    try {
      for (const next of this.#queue) next();
    } finally {
      this.#queue.length = 0;
    }
  }
}
