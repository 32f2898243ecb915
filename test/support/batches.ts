import { messagesOf } from "../../durable-objects/log/messages.ts";
import { decodeMessage } from "../../protocol/batch.ts";

/** The numbers and values in a batch whose first number is `first`. */
export const unpack = (batch, first) =>
  [...messagesOf(batch, first)].map(({ seq, kind, body }) => ({
    seq,
    data: decodeMessage(kind, body),
  }));
