/** Which transport to try next, judged by how each has done. */
import { HEARTBEAT_MS } from "../../protocol/frames.ts";

export type TransportKind = "websocket" | "http";

/** How a connection ended, when the network was to blame. */
export interface Ending {
  /** For how long it was heard from. Unset if it never opened. */
  livedMs: number | undefined;
  /** It did not break, but stopped answering. */
  silent?: boolean | undefined;
}

/** A connection that is heard from for this long has shown that its transport works. */
export const PROVEN_MS: number = 1.5 * HEARTBEAT_MS;
const MAX_STRIKES = 3;
const MAX_PATIENCE = 6;

export class TransportChoice {
  kind: TransportKind;
  /** Rises with each silence in a row. Where packets cannot go in parts, a slow link looks like that. */
  patience = 1;
  /** For each, the connections in a row that opened and then did not last. */
  readonly strikes = { websocket: 0, http: 0 };
  readonly #hasSockets: boolean;

  constructor(hasSockets: boolean) {
    this.#hasSockets = hasSockets;
    this.kind = hasSockets ? "websocket" : "http";
  }

  record({ livedMs, silent }: Ending): void {
    const { kind, strikes } = this;
    if (livedMs !== undefined) {
      if (silent) this.patience = Math.min(this.patience + 1, MAX_PATIENCE);
      // Finding a silence takes long, so one is enough.
      strikes[kind] = livedMs >= PROVEN_MS ? 0 : strikes[kind] + (silent ? MAX_STRIKES : 1);
      if (strikes[kind] < MAX_STRIKES) return;
    }
    this.kind = kind === "http" && this.#hasSockets ? "websocket" : "http";
  }

  get socketsKeepDying(): boolean {
    return this.strikes.websocket >= MAX_STRIKES;
  }
}
