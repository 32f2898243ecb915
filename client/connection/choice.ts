/** Which transport to try next, judged by how each has done. */
import type { Ending } from "./transport.ts";

export type TransportKind = "websocket" | "http";

const MAX_STRIKES = 3;

export class TransportChoice {
  kind: TransportKind;
  /** A connection that is heard from for this long has shown that its transport works. */
  readonly provenMs: number;
  /** For each, the connections in a row that opened and then did not last. */
  readonly #strikes = { websocket: 0, http: 0 };
  readonly #first: TransportKind;

  constructor(hasSockets: boolean, heartbeatMs: number) {
    this.provenMs = 1.5 * heartbeatMs;
    this.kind = this.#first = hasSockets ? "websocket" : "http";
  }

  record({ livedMs, silent }: Ending): void {
    const [kind, strikes] = [this.kind, this.#strikes];
    if (livedMs !== undefined) {
      // Finding a silence takes long, so one is enough.
      strikes[kind] = livedMs >= this.provenMs ? 0 : strikes[kind] + (silent ? MAX_STRIKES : 1);
      if (strikes[kind] < MAX_STRIKES) return;
    }
    this.kind = kind === "http" ? this.#first : "http";
  }

  get socketsKeepDying(): boolean {
    return this.#strikes.websocket >= MAX_STRIKES;
  }
}
