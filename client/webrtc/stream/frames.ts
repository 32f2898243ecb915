/**
 * The frames of a stream between two peers, whichever path carries them. A peer of version 0.1
 * ignores the fields that it does not know, and is known by its lack of `v`.
 */
import type { Bytes } from "../../../protocol/bytes.ts";

/** Of a message's encoded form. The margin lets 64 MiB of bytes pass with a wrapping around them. */
export const MAX_MESSAGE_BYTES: number = 65 << 20;
/** With its header this is under 64 KiB, which every data channel takes. */
export const CHUNK_BYTES = 60_000;
/** What a chunk costs beyond its size, so that empty ones are not free. */
export const CHUNK_CHARGE = 100;
/** How much may be on a data channel and unconfirmed, and how much waits for a listener unasked. */
export const WINDOW_BYTES: number = 8 << 20;

/**
 * A piece of a unit, which is one encoded value or a batch of messages. A `run` names one end for as
 * long as it lives, and a reload makes a new one.
 */
export interface Chunk {
  run: string;
  /** Counts the run's chunks from 1. */
  n: number;
  /** Where `bytes` lie in their unit, and its whole size. */
  at: number;
  size: number;
  bytes: Bytes;
  batch?: boolean | undefined;
  /** Another is right behind it, so it need not be confirmed by itself. */
  more?: boolean | undefined;
}

/** "Once you have read what your mailbox holds now, what do you have of mine?" */
export interface Question {
  tag: number;
  /** The last chunk that has gone out. */
  sent: number;
  /** All up to here has reached the app, perhaps in an earlier run. */
  base: number;
}

/** It is also how a run makes itself known. All in it is cumulative, so a lost one costs nothing. */
export interface Notice {
  run: string;
  v?: 2;
  /** For each run of the peer: the last chunk that has come, and the last that its app has had. */
  acks?: Record<string, number>;
  handed?: Record<string, number>;
  /** Something may have been lost on the way to us, so the peer should ask. */
  behind?: boolean | undefined;
  question?: Question | undefined;
  answer?: { run: string; tag: number; received: number } | undefined;
  /** This run is ending, and nothing that it accepted is lost. */
  bye?: boolean | undefined;
}
