import type { Timer } from "../events.ts";

/** Notices a socket that has gone silent. Whatever arrives is a sign of life, and not only a pong. */
export class Liveness {
  readonly #ping: () => void;
  readonly #dead: () => void;
  readonly #heartbeatMs: number;
  readonly #patienceMs: number;
  #deadline: Timer;
  #heartbeat: Timer;

  constructor(heartbeatMs: number, patience: number, ping: () => void, dead: () => void) {
    this.#heartbeatMs = heartbeatMs;
    this.#patienceMs = patience * heartbeatMs;
    this.#ping = ping;
    this.#dead = dead;
  }

  expectWithin(ms: number): void {
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(this.#dead, ms);
  }

  /** Heartbeats begin with the first sign of life. They are also what the server knows us by. */
  heard(): void {
    clearTimeout(this.#deadline);
    this.#deadline = undefined;
    this.#heartbeat ??= setInterval(() => {
      if (this.#deadline === undefined) this.expectWithin(this.#patienceMs);
      this.#ping();
    }, this.#heartbeatMs);
  }

  stop(): void {
    clearTimeout(this.#deadline);
    clearInterval(this.#heartbeat);
  }
}
