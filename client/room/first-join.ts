/** How a client's first join may end: by a signal, a timeout, or a refusal that a member would wait out. */
import { SignalboxError } from "../../protocol/errors.ts";
import { deadline } from "../events.ts";
import { DEFAULT_TIMEOUT_MS } from "../service.ts";
import { type RoomClient, roomClosed } from "./client.ts";
import type { JoinOptions } from "./types.ts";

/** Closes it when the signal says so, or if it has not been welcomed in time. */
export function limitJoin(client: RoomClient, { signal, timeoutMs }: JoinOptions): void {
  const abort = (): void => client.close();
  let cause: SignalboxError | undefined;
  const timer = deadline(timeoutMs ?? Infinity, () => {
    const message = `Not joined within ${timeoutMs} ms. ${cause?.message ?? "The server is slow"}`;
    if (timeoutMs !== undefined) client.close(new SignalboxError("timeout", message, cause));
  });
  signal?.addEventListener("abort", abort);
  client.ups.add(() => clearTimeout(timer));
  client.parts.push({
    down(error) {
      cause = error;
    },
    close() {
      clearTimeout(timer);
      signal?.removeEventListener("abort", abort);
    },
  });
  if (signal?.aborted) abort();
}

/** Closes it at a refusal that a member would wait out, but of which a newcomer is better told at once. */
export function refuseNewcomer(client: RoomClient): void {
  client.parts.push({
    down(error) {
      const isBetterTold = /room_full|bad_setting|allowance_spent|overloaded/.test(error.code);
      if (isBetterTold && !client.welcome) client.close(error);
    },
  });
}

/** Resolves with its first welcome. Until then, its promise alone tells of a failure. */
export function untilJoined(client: RoomClient, options: JoinOptions): Promise<void> {
  return new Promise((resolve, reject) => {
    client.isJoining = true;
    client.ups.add(() => {
      client.isJoining = false;
      resolve();
    });
    client.closes.add((reason) => reject(reason ?? roomClosed()));
    refuseNewcomer(client);
    limitJoin(client, { ...options, timeoutMs: options.timeoutMs ?? DEFAULT_TIMEOUT_MS });
  });
}
