/** The reasons for which any of our sockets may be closed. */
import { SignalboxError } from "../protocol/errors.ts";

export const tokenExpired = (): SignalboxError =>
  new SignalboxError("token_expired", "The token has expired. Connect with a fresh one");

/** The runtime queues without limit, so a reader that may be this far behind is disconnected. */
export const UNREAD_BYTES: number = 16 << 20;

export const tooSlow = (): SignalboxError =>
  new SignalboxError("session_lost", "This client reads too slowly. Reconnect");
