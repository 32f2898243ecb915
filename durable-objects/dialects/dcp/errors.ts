/** The DCP relay's own errors and frames. */
import { type ErrorBody, type ErrorCode, SignalboxError } from "../../../protocol/errors.ts";

export const STATUS = {
  RELAY_INVALID_ENVELOPE: 400,
  RELAY_MESSAGE_EXPIRED: 400,
  RELAY_UNAUTHORIZED: 401,
  RELAY_TIMEOUT: 404,
  RELAY_DUPLICATE_REQUEST: 409,
  RELAY_RATE_LIMITED: 429,
  RELAY_VAULT_NOT_CONNECTED: 503,
} as const;

type RelayCode = keyof typeof STATUS;

export class RelayError extends Error {
  readonly code: RelayCode;

  constructor(code: RelayCode, message: string) {
    super(message);
    this.code = code;
  }
}

/** Any other code of ours is about the frame itself. */
const TRANSLATED: Partial<Record<ErrorCode, RelayCode>> = {
  token_expired: "RELAY_UNAUTHORIZED",
  forbidden: "RELAY_UNAUTHORIZED",
  revoked: "RELAY_UNAUTHORIZED",
  rejected: "RELAY_UNAUTHORIZED",
  rate_limited: "RELAY_RATE_LIMITED",
  room_full: "RELAY_RATE_LIMITED",
  mailbox_full: "RELAY_RATE_LIMITED",
  session_lost: "RELAY_VAULT_NOT_CONNECTED",
  internal: "RELAY_VAULT_NOT_CONNECTED",
  allowance_spent: "RELAY_RATE_LIMITED",
  overloaded: "RELAY_RATE_LIMITED",
};

export interface Refusal {
  code: RelayCode;
  message: string;
}

export const translate = ({ code, message }: ErrorBody): Refusal => ({
  code: TRANSLATED[code] ?? "RELAY_INVALID_ENVELOPE",
  message,
});

/** Logs a refusal and gives it in the relay's terms. A fault is thrown on. */
export function refusalOf(thrown: unknown): Refusal {
  if (!(thrown instanceof RelayError || thrown instanceof SignalboxError)) throw thrown;
  const { code, message } = thrown instanceof RelayError ? thrown : translate(thrown);
  console.warn({ event: "refusal", where: "dcp", code });
  return { code, message };
}

export const frameOf = (type: string, payload: unknown): string =>
  JSON.stringify({ type, payload, timestamp: new Date().toISOString() });
