/** The sizes that follow from `MAX_MESSAGE_BYTES`, and from the platform. */
import { HEADER_BYTES } from "../../protocol/batch.ts";
import { PACKET_BYTES } from "../../protocol/frames.ts";

/** A sender closes a batch when it has this many bytes. Its last message may come on top. */
export const BATCH_BYTES = 256 * 1024;
const MAX_LABEL_BYTES = 255;

export const maxBatchBytes = (maxMessageBytes: number): number =>
  BATCH_BYTES + HEADER_BYTES + MAX_LABEL_BYTES + maxMessageBytes;

/** A full packet, the batch that filled it, and the JSON of its frames. Base64 fits in this too. */
export const maxFrameBytes = (maxMessageBytes: number): number =>
  2 * PACKET_BYTES + maxBatchBytes(maxMessageBytes);

/** As the runtime serialises text: one byte a character if all are Latin-1, and otherwise two. */
export const sizeInAttachment = (text: string): number =>
  text.length * (/[\u0100-\uffff]/.test(text) ? 2 : 1);
