/** One attempt to deliver to a receiver outside, and when to make the next. */

/** Why an attempt has failed. It holds nothing of the receiver's own words. */
export interface Failure {
  problem: string;
  status?: number;
  /** As its `Retry-After` asks. */
  waitMs?: number;
}

/** How long a receiver may take, and for how long what it has not taken is tried again. */
export const ANSWER_MS = 15_000;
export const GIVE_UP_MS = 86_400_000;
const FIRST_RETRY_MS = 1000;
const LONGEST_RETRY_MS = 3_600_000;

function retryAfterMs(header: string | null, now: number): number {
  const ms = /^\d+$/.test(header ?? "") ? 1000 * Number(header) : Date.parse(header ?? "") - now;
  return ms > 0 ? Math.min(ms, GIVE_UP_MS / 4) : 0;
}

/** Gives nothing if it was taken. A redirect is not followed, since it could lead anywhere. */
export async function post(
  url: string,
  request: { headers: Record<string, string>; body: string | Uint8Array },
  timeoutMs: number,
): Promise<Failure | undefined> {
  const aborter = new AbortController();
  const timer = setTimeout(() => aborter.abort(), timeoutMs);
  try {
    const init = { ...request, method: "POST", redirect: "manual", signal: aborter.signal };
    const { ok, status, headers, body } = await fetch(url, init);
    body?.cancel().catch(() => {});
    const waitMs = retryAfterMs(headers.get("Retry-After"), Date.now());
    return ok ? undefined : { problem: `It answered ${status}`, status, waitMs };
  } catch {
    return {
      problem: aborter.signal.aborted ? "It did not answer in time" : "It cannot be reached",
    };
  } finally {
    clearTimeout(timer);
  }
}

/** The wait after this many failures in a row. Jitter keeps rooms from all returning at once. */
export function retryMs({ waitMs = 0 }: Failure, failures: number, timeScale: number): number {
  const backoff = Math.min(LONGEST_RETRY_MS, FIRST_RETRY_MS * 2 ** (failures - 1));
  return Math.ceil(Math.max(waitMs, backoff * timeScale * (0.75 + Math.random() / 4)));
}

export const reportFailure = (where: string, { problem }: Failure): void =>
  console.error({ event: "fault", where, code: "network", message: problem });
