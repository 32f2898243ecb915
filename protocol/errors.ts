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
  | "revoked"
  | "rejected"
  | "origin_not_allowed"
  | "rate_limited"
  | "room_full"
  | "mailbox_full"
  | "buffer_full"
  // Connections
  | "replaced"
  | "session_lost"
  | "network"
  | "timeout"
  | "closed"
  // Delivery
  | "gap"
  | "handler_failed"
  | "cancelled"
  | "storage_failed"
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

/** The codes that the server sends, by their HTTP status. */
const SENT_AS: Record<number, RegExp> = {
  400: /^(bad_(request|name|value|frame|address)|unsupported_version)$/,
  401: /^(unauthorized|token_expired)$/,
  403: /^(forbidden|revoked|origin_not_allowed)$/,
  404: /^not_found$/,
  409: /^(replaced|session_lost)$/,
  410: /^bad_code$/,
  413: /^too_large$/,
  422: /^rejected$/,
  429: /^(rate_limited|room_full|mailbox_full)$/,
  500: /^(internal|bad_setting)$/,
  503: /^(allowance_spent|overloaded)$/,
};

export const statusOf = (code: string): number | undefined =>
  Object.keys(SENT_AS)
    .map(Number)
    .find((status) => SENT_AS[status]?.test(code));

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
  declare cause?: unknown;

  constructor(code: ErrorCode, message: string, cause?: unknown) {
    super(message);
    // Not through the constructor, where older browsers drop it.
    if (cause !== undefined) Object.defineProperty(this, "cause", { value: cause, writable: true });
    this.code = code;
  }
}

/** Passes our own errors through, and gives any other the stated code. */
export function coded(cause: unknown, code: ErrorCode, what: string): SignalboxError {
  // By name, since it may come from another copy of the library.
  return (cause as Error | undefined)?.name === "SignalboxError"
    ? (cause as SignalboxError)
    : new SignalboxError(code, `${what}: ${(cause as Error | undefined)?.message}`, cause);
}

export const readOnlyToken = (): SignalboxError =>
  new SignalboxError("forbidden", "The token is read-only. To send, ask for one without readOnly");
