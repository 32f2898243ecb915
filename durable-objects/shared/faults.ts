/** What becomes of an error on the server: one log line, and a code that is safe to pass on. */
import { type ErrorBody, isPlatformRefusal, SignalboxError } from "../../protocol/errors.ts";

export const tokenExpired = (): SignalboxError =>
  new SignalboxError("token_expired", "The token has expired. Connect with a fresh one");

export const tooSlow = (): SignalboxError =>
  new SignalboxError("session_lost", "This client reads too slowly, or sends too fast. Reconnect");

/** The platform has no codes, and only a stub's errors have flags, so its words must do. */
function platformRefusal(thrown: unknown): ErrorBody | undefined {
  if (!(thrown instanceof Error)) return undefined;
  if (/free tier|daily .*limit|exceeded allowed/i.test(thrown.message)) {
    return {
      code: "allowance_spent",
      message:
        "The server's daily allowance on Cloudflare is spent. Wait until 00:00 UTC, or upgrade its plan",
    };
  }
  if (
    ("overloaded" in thrown && thrown.overloaded) ||
    /overloaded|too much load/i.test(thrown.message)
  ) {
    return {
      code: "overloaded",
      message: "The room has more work than it can do. Wait, and spread members over more rooms",
    };
  }
  return undefined;
}

/**
 * Logs the failure as JSON fields, and gives what the caller may be told. `where` is a route's
 * pattern or a dialect. Names stay out of the log: knowing a room's name can be the right to enter.
 */
export function report(thrown: unknown, where: string): ErrorBody {
  const known = thrown instanceof SignalboxError ? thrown : platformRefusal(thrown);
  if (!known) {
    const stack = thrown instanceof Error ? thrown.stack : typeof thrown;
    console.error({ event: "fault", where, code: "internal", stack });
    return { code: "internal", message: "The server failed. Try again; its log has the cause" };
  }
  const { code, message } = known;
  if (code === "bad_setting" || isPlatformRefusal(code)) {
    console.error({ event: "fault", where, code, message });
  } else {
    console.warn({ event: "refusal", where, code });
  }
  return { code, message };
}

/**
 * A browser cannot read the status of a refused upgrade, so our sockets end with this instead. A
 * client gives up for good at a code that it does not know, so a newer one travels as the `cause`.
 */
export function errorPacket({ code, message }: ErrorBody): string {
  const named = isPlatformRefusal(code) ? { code: "internal", cause: code } : { code };
  return JSON.stringify([{ type: "error", ...named, message }]);
}

/** An RPC call keeps only the message of what it throws, so refusals come back as values. */
export type Outcome<T> = { value: T } | { error: ErrorBody };

function refusalAsValue(thrown: unknown): Outcome<never> {
  const known = thrown instanceof SignalboxError ? thrown : platformRefusal(thrown);
  if (!known) throw thrown;
  return { error: { code: known.code, message: known.message } };
}

export function attempt<T>(work: () => T): Outcome<T> {
  try {
    return { value: work() };
  } catch (thrown) {
    return refusalAsValue(thrown);
  }
}

export const outcomeOf = <T>(promise: Promise<T>): Promise<Outcome<T>> =>
  promise.then((value) => ({ value }), refusalAsValue);

export function unwrap<T>(outcome: Outcome<T>): T {
  if ("error" in outcome) throw new SignalboxError(outcome.error.code, outcome.error.message);
  return outcome.value;
}

/** For an answer after which the session goes on. A fault is thrown on. */
export function refusalOf(thrown: unknown, where: string): ErrorBody {
  if (!(thrown instanceof SignalboxError)) throw thrown;
  return report(thrown, where);
}
