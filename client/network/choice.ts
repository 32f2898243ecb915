/** Which transport to try next, judged by how each has done. */

export type TransportKind = "websocket" | "http";

/** How a connection ended, when the network was to blame. */
export interface Ending {
  /** For how long it was heard from. Unset if it never opened. */
  livedMs: number | undefined;
  /** It did not break, but stopped answering. */
  silent?: boolean | undefined;
}

const MAX_STRIKES = 3;
const MAX_PATIENCE = 6;

export class TransportChoice {
  kind: TransportKind;
  /** Rises with each silence in a row. A slow link can look like that. */
  patience = 1;
  /** For each, the connections in a row that opened and then did not last. */
  readonly strikes = { websocket: 0, http: 0 };
  /** A connection that is heard from for this long has shown that its transport works. */
  readonly provenMs: number;
  readonly #hasSockets: boolean;

  constructor(hasSockets: boolean, heartbeatMs: number) {
    this.provenMs = 1.5 * heartbeatMs;
    this.#hasSockets = hasSockets;
    this.kind = hasSockets ? "websocket" : "http";
  }

  record({ livedMs, silent }: Ending): void {
    const { kind, strikes } = this;
    if (livedMs !== undefined) {
      if (silent) this.patience = Math.min(this.patience + 1, MAX_PATIENCE);
      // Finding a silence takes long, so one is enough.
      strikes[kind] = livedMs >= this.provenMs ? 0 : strikes[kind] + (silent ? MAX_STRIKES : 1);
      if (strikes[kind] < MAX_STRIKES) return;
    }
    this.kind = kind === "http" && this.#hasSockets ? "websocket" : "http";
  }

  get socketsKeepDying(): boolean {
    return this.strikes.websocket >= MAX_STRIKES;
  }
}
