/** What the two ends of `openFiles` say to each other. */
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";

/** With its frame this fits one chunk of a peer connection, and one part of a secure channel. */
export const PIECE_BYTES = 56_000;
export const MAX_TEXT_LENGTH = 1024;

export interface Offer {
  id: string;
  name: string;
  type: string;
  size: number;
}

export type Frame =
  /** A new run of an end, which has none of what an earlier one had. */
  | { is: "hello"; run: string }
  | { is: "offer"; run: string; offer: Offer }
  /** `read` names one pass over the file from `from`. The reader has `got` this far, and takes `upTo`. */
  | { is: "pull"; id: string; read: string; from: number; got: number; upTo: number }
  | { is: "piece"; id: string; read: string; at: number; sum: number; bytes: Bytes }
  | { is: "done"; id: string }
  /** Without a cause, somebody chose to. */
  | { is: "cancel"; id: string; cause?: "unreadable" | "tampered" | undefined };

export type FrameOf<Is extends Frame["is"]> = Extract<Frame, { is: Is }>;
export type Progress = [bytes: number, size: number];

export const isCount = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0;

const ENDINGS = {
  cancelled: "The file was cancelled",
  unreadable: "The sender could no longer read the file: it was changed or removed. Send it again",
  tampered: "The file did not arrive as it was sent. Send it again",
  closed: "The connection ended before the file had arrived. Send it again",
};

export const ending = (code: keyof typeof ENDINGS, cause?: unknown): SignalboxError =>
  new SignalboxError(code, ENDINGS[code], cause);

export const endingIn = ({ cause }: FrameOf<"cancel">): SignalboxError =>
  ending(cause === "unreadable" || cause === "tampered" ? cause : "cancelled");
