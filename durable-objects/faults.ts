/** What becomes of an error on the server: one log line, and a code that is safe to pass on. */
import { type ErrorBody, SignalboxError } from "../protocol/errors.ts";

/**
 * Logs the failure as JSON fields, and gives what the caller may be told. `where` is a route's
 * pattern or a dialect. Names stay out of the log: knowing a room's name can be the right to enter.
 */
export function report(thrown: unknown, where: string): ErrorBody {
  if (thrown instanceof SignalboxError) {
    const { code, message } = thrown;
    if (code === "bad_setting") console.error({ event: "fault", where, code, message });
    else console.warn({ event: "refusal", where, code });
    return { code, message };
  }
  const stack = thrown instanceof Error ? thrown.stack : typeof thrown;
  console.error({ event: "fault", where, code: "internal", stack });
  return { code: "internal", message: "The server failed. Try again; its log has the cause" };
}

/** A browser cannot read the status of a refused upgrade, so our sockets end with this instead. */
export const errorPacket = (error: ErrorBody): string =>
  JSON.stringify([{ type: "error", ...error }]);

/** An RPC call keeps only the message of what it throws, so refusals come back as values. */
export type Outcome<T> = { value: T } | { error: ErrorBody };

export function attempt<T>(work: () => T): Outcome<T> {
  try {
    return { value: work() };
  } catch (thrown) {
    if (!(thrown instanceof SignalboxError)) throw thrown;
    return { error: { code: thrown.code, message: thrown.message } };
  }
}

export function unwrap<T>(outcome: Outcome<T>): T {
  if ("error" in outcome) throw new SignalboxError(outcome.error.code, outcome.error.message);
  return outcome.value;
}
