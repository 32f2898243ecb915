/** The frames of a stream between two peers, whichever path carries them. */
import type { Bytes } from "../../protocol/bytes.ts";

/** Of a message's encoded form. The margin lets 64 MiB of bytes pass with a wrapping around them. */
export const MAX_MESSAGE_BYTES: number = 65 << 20;
/** With its header this is under 64 KiB, which every data channel takes. */
export const CHUNK_BYTES = 60_000;
/** What a chunk costs beyond its size, so that empty ones are not free. */
export const CHUNK_CHARGE = 100;
/** How much may be on a data channel and unconfirmed, and how much waits for a listener unasked. */
export const WINDOW_BYTES: number = 8 << 20;

/** A `run` names one end for as long as it lives. A reload makes a new one. */
export interface Chunk {
  run: string;
  /** Counts the run's chunks from 1. */
  n: number;
  /** Where `bytes` lie in their message, and its whole size. */
  at: number;
  size: number;
  bytes: Bytes;
}

/** It is also how a run makes itself known. */
export interface Notice {
  run: string;
  /** For each run of the peer, the last chunk that has come. */
  acks?: Record<string, number>;
  /** This run is ending, and nothing that it accepted is lost. */
  bye?: boolean;
}
