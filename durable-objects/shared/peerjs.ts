import type { ErrorBody } from "../../protocol/errors.ts";

/** PeerJS shows its app the reason for a refusal only if it comes in this frame. */
export const peerjsError = ({ code, message }: ErrorBody): string =>
  JSON.stringify({ type: "ERROR", payload: { msg: `${code}: ${message}` } });
