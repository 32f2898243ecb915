/** While HTTP works, finds out on the side whether a socket would. It disturbs no session. */
import { HEARTBEAT_MS, TRIAL, TRIAL_BYTES } from "../../protocol/frames.ts";
import type { Timer, Unsubscribe } from "../events.ts";
import { openSocket, type Socket } from "./socket.ts";
import type { TransportPlan } from "./transport.ts";

export interface TrialPlan extends Pick<TransportPlan, "url" | "options"> {
  /** For how long a socket must last. */
  holdMs: number;
  /** Gives the wait before the next trial. */
  gapMs(): number;
  passed(): void;
}

/** Tries until one passes. */
export function startTrials({ url, options, holdMs, gapMs, passed }: TrialPlan): Unsubscribe {
  let timer: Timer;
  let socket: Socket | undefined;
  const after = (ms: number, action: () => void): void => {
    clearTimeout(timer);
    timer = setTimeout(action, ms);
  };
  const again = (): void => {
    socket?.close();
    after(gapMs(), attempt);
  };
  const send = (): void => {
    socket?.send(new Uint8Array(TRIAL_BYTES));
    after(HEARTBEAT_MS, again);
  };

  function attempt(): void {
    // After the greeting and after the first echo, the wait before the next message.
    const pauses = [0, holdMs];
    const heard = (data?: Uint8Array, isText?: boolean): void => {
      // The echo of a heartbeat.
      if (isText && data?.length === 4) return;
      // A refusal comes in words, and shows only that an upgrade gets through.
      if (isText && holdMs) again();
      else if (isText || !pauses.length) passed();
      else after(pauses.shift() as number, send);
    };
    try {
      socket = openSocket({ url, options, patience: 1, heard, failed: again }, TRIAL);
      after(HEARTBEAT_MS, again);
    } catch {
      // The page may not open sockets, and never will.
    }
  }

  again();
  return () => {
    clearTimeout(timer);
    socket?.close();
  };
}
