/** `signalbox doctor`: runs the checks, and says how long each took and what to do about a failure. */
import { setTimeout as sleep } from "node:timers/promises";
import type { ErrorCode } from "../protocol/errors.ts";
import { CHECKS, type Check, Skipped } from "./checks.ts";
import { type Target, TIMEOUT_MS } from "./target.ts";

const REMEDIES: Partial<Record<ErrorCode, string>> = {
  unauthorized: "Pass --token, or have the deployment's AUTH_SECRET in the environment",
  token_expired: "Make a new token",
  forbidden: "Use a token that the deployment's own login accepts",
  bad_setting: "Correct that setting, and deploy again",
  rate_limited: "Wait ten seconds, or raise that limit",
};

/** Node hides the reason for a failed `fetch` in its cause. */
function describe(error: Error): string {
  const { code } = (error.cause ?? {}) as { code?: unknown };
  const detail = typeof code === "string" && /^[A-Z_]+$/.test(code) ? ` (${code})` : "";
  return error.message + detail;
}

/** Control characters go, so that a server's words cannot steer the terminal. */
function print(verdict: string, name: string, ms: number, text: string): void {
  const time = `${Math.round(ms)} ms`.padStart(8);
  console.log(`${verdict.padEnd(4)}  ${name.padEnd(13)} ${time}  ${text.replace(/\p{Cc}/gu, " ")}`);
}

async function passes(
  { name, run, remedy }: Check,
  target: Target,
  origin?: string,
): Promise<boolean> {
  const aborter = new AbortController();
  const started = performance.now();
  // Longer than the client's own wait, whose error says more.
  const late = sleep(TIMEOUT_MS + 1000).then(() => Promise.reject(new Error("No answer in time")));
  try {
    const remark = await Promise.race([run(target, aborter.signal, origin), late]);
    print("ok", name, performance.now() - started, remark);
    return true;
  } catch (thrown) {
    const error = thrown as Error & { code: ErrorCode };
    const skipped = error instanceof Skipped;
    print(skipped ? "skip" : "FAIL", name, performance.now() - started, describe(error));
    if (!skipped) console.log(`      Remedy: ${REMEDIES[error.code] ?? remedy}`);
    return skipped;
  } finally {
    aborter.abort();
  }
}

export async function doctor(target: Target, origin?: string): Promise<boolean> {
  console.log(`Checking ${target.url}`);
  let failures = 0;
  for (const check of CHECKS) {
    if (await passes(check, target, origin)) continue;
    failures++;
    // Without the first, the others could only say the same, slowly.
    if (check === CHECKS[0]) break;
  }
  console.log(failures ? `${failures} failed.` : "All is well.");
  return !failures;
}
