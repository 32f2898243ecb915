import type { ClientFrame } from "../../protocol/frames.ts";
import { type Deferred, deferred } from "../events.ts";

/** Finds out when the mail that was waiting has come. One question is out at a time. */
export class CatchUp {
  /** Those whom the question that is out will answer, and those who came after it. */
  #asked: Deferred | undefined;
  #next: Deferred | undefined;
  #tag = 0;

  wait(): Promise<void> {
    this.#next ??= deferred();
    return this.#next.promise;
  }

  take(): Extract<ClientFrame, { type: "sync" }> | undefined {
    if (this.#asked || !this.#next) return undefined;
    [this.#asked, this.#next] = [this.#next, undefined];
    return { type: "sync", tag: ++this.#tag };
  }

  answered(tag: number): void {
    if (tag !== this.#tag) return;
    this.#asked?.resolve();
    this.#asked = undefined;
  }

  /** The question went with the last connection. */
  reconnected(): void {
    if (this.#asked) this.wait().then(this.#asked.resolve);
    this.#asked = undefined;
  }
}
