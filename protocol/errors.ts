/** Every failure has one of these codes. They are stable, and `docs/errors.md` gives their remedies. */
export type ErrorCode =
  // Bad input
  | "bad_request"
  | "bad_name"
  | "bad_value"
  | "bad_frame"
  | "bad_address"
  | "unsupported_version"
  | "too_large"
  | "not_found"
  // Access and limits
  | "unauthorized"
  | "token_expired"
  | "forbidden"
  | "origin_not_allowed"
  | "rate_limited"
  | "room_full"
  | "mailbox_full"
  // Connections
  | "replaced"
  | "session_lost"
  | "network"
  | "timeout"
  | "closed"
  // Delivery
  | "gap"
  | "handler_failed"
  // WebRTC
  | "rtc_unavailable"
  | "rtc_failed"
  // Encryption and pairing
  | "bad_key"
  | "bad_code"
  | "wrong_key"
  | "not_verified"
  | "tampered"
  | "unreadable"
  // The deployment
  | "bad_setting"
  | "internal"
  | "allowance_spent"
  | "overloaded"
  // The TxLike contract, under the names that NoisyTransfer gave them
  | "NC_TX_SEND"
  | "NC_TRANSPORT_FLUSH_TIMEOUT";

/** The platform refuses work. Trying again soon would only add to it. */
export const isPlatformRefusal = (code: ErrorCode): boolean =>
  code === "allowance_spent" || code === "overloaded";

/** An error as it travels in a frame or an HTTP answer. */
export interface ErrorBody {
  code: ErrorCode;
  message: string;
}

/** The one error type of Signalbox. Branch on `code`; `message` names the cause and the remedy. */
export class SignalboxError extends Error {
  override name = "SignalboxError";
  declare readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, cause?: unknown) {
    super(message, cause === undefined ? undefined : { cause });
    this.code = code;
  }
}

/** Passes our own errors through, and gives any other the stated code. */
export function coded(cause: unknown, code: ErrorCode, what: string): SignalboxError {
  return cause instanceof SignalboxError
    ? cause
    : new SignalboxError(code, `${what}: ${(cause as Error | undefined)?.message}`, cause);
}
