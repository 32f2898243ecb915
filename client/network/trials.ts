/** While HTTP works, finds out on the side whether a socket would. It disturbs no session. */
import { HEARTBEAT_MS, TRIAL, TRIAL_BYTES } from "../../protocol/frames.ts";
import type { Timer, Unsubscribe } from "../events.ts";
import { now } from "../host.ts";
import type { ServiceOptions } from "../service.ts";
import type { TransportChoice } from "./choice.ts";
import { openSocket, STALL_MS, type WatchedSocket } from "./socket.ts";

const LONGEST_GAP_MS = 120_000;

export class SocketTrials {
  /** How long an upgrade gets: longer where one has been seen to take long. */
  openMs = STALL_MS;
  #gapMs = STALL_MS;

  /** Tries, further and further apart, until one passes. Where sockets have died, it must also last. */
  start(
    url: string,
    options: ServiceOptions,
    choice: TransportChoice,
    passed: () => void,
  ): Unsubscribe {
    const holdMs = choice.socketsKeepDying ? choice.provenMs : 0;
    let timer: Timer;
    let socket: WatchedSocket | undefined;
    const stop = (): void => {
      clearTimeout(timer);
      socket?.close();
    };
    const again = (): void => {
      stop();
      timer = setTimeout(attempt, this.#gapMs);
      this.#gapMs = Math.min(2 * this.#gapMs, LONGEST_GAP_MS);
    };
    const sendAfter = (ms: number): void => {
      clearTimeout(timer);
      timer = setTimeout(() => {
        socket?.send(new Uint8Array(TRIAL_BYTES));
        timer = setTimeout(again, HEARTBEAT_MS);
      }, ms);
    };

    const attempt = (): void => {
      const startedAt = now();
      // After the greeting and after the first echo, the wait before the next message.
      const pauses = [0, holdMs];
      const heard = (data?: Uint8Array, isText?: boolean): void => {
        // The echo of a heartbeat.
        if (isText && data?.length === 4) return;
        if (pauses.length === 2) this.openMs = Math.max(STALL_MS, 2 * (now() - startedAt));
        // A refusal comes in words, and shows only that an upgrade gets through.
        if (isText && holdMs) again();
        else if (isText || !pauses.length) passed();
        else sendAfter(pauses.shift() as number);
      };
      try {
        const plan = { offer: TRIAL, openMs: HEARTBEAT_MS, patience: 1, heard, ended: again };
        socket = openSocket(url, options, plan);
      } catch {
        // The page may not open sockets, and never will.
      }
    };
    again();
    return stop;
  }

  /** A socket has proved itself. */
  reset(): void {
    this.#gapMs = STALL_MS;
  }
}
