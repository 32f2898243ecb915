import type { Bytes } from "../../protocol/bytes.ts";
import { deadline, type Timer, type Unsubscribe } from "../events.ts";
import { now } from "../host.ts";
import { requestValue, type ServiceOptions, tokenOf } from "../service.ts";

/** More than a hidden tab's timers may be late. */
const MARGIN_MS = 90_000;
const SHORTEST_WAIT_MS = 200;

interface Renewal {
  url: string;
  /** The app's, with its function. */
  source: ServiceOptions;
  /** The connection's, whose `token` is replaced. */
  target: ServiceOptions;
  hello: Bytes;
}

/**
 * Shows the room a fresh token before the last runs out, so that the connection goes on. The times
 * are relative, so no clock need be right. If it fails, the room ends the connection and says why.
 */
export function keepRenewing(
  { url, source, target, hello }: Renewal,
  expiresIn: number,
): Unsubscribe {
  let expiresAt = now() + expiresIn;
  let timer: Timer;
  let stopped = false;

  function schedule(): void {
    clearTimeout(timer);
    const left = expiresAt - now();
    if (!stopped && left > SHORTEST_WAIT_MS)
      timer = deadline(Math.max(left / 2, left - MARGIN_MS), renew);
  }

  async function renew(): Promise<void> {
    // If this try fails or hangs, the next is at half the time that is left.
    schedule();
    try {
      const token = await tokenOf(source);
      const askedAt = now();
      const init = { method: "POST", body: hello };
      const isRight = (answer: { expiresIn: number }): boolean => answer.expiresIn > 0;
      const answer = await requestValue(`${url}/renew`, { ...target, token }, isRight, init);
      target.token = token;
      expiresAt = askedAt + answer.expiresIn;
      schedule();
    } catch {}
  }

  schedule();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
