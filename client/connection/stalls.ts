/** A socket for whoever has another way to go, and so gives it up as soon as it stalls. */
import { PING } from "../../protocol/frames.ts";
import type { Timer } from "../events.ts";
import { now } from "../host.ts";
import { unreachable } from "../service.ts";
import { openSocket, type Socket, type SocketPlan } from "./socket.ts";
import type { Ending } from "./transport.ts";

/** How long an upgrade, or a ping on a doubtful link, may go unanswered. */
export const STALL_MS = 3000;
/** How much later than a request an upgrade that began before it may be answered. */
const OVERTAKEN_MS = 300;

export interface ImpatientPlan extends SocketPlan {
  openMs: number;
  /** Settles when a request has had its turn in the room. A socket is not given up while that is just busy. */
  queue?(): Promise<unknown>;
}

/** A browser makes one upgrade at a time, so while others get through, ours may just be in line. */
const lastOpened = { host: "", at: 0 };

export function openImpatiently(
  plan: ImpatientPlan,
  offer?: string,
): Required<Omit<Socket, "window">> {
  const { host } = new URL(plan.url);
  let heard: { first: number; last: number } | undefined;
  let isOpen = false;
  /** It is unset while nothing is awaited. */
  let deadline: Timer;

  function expectWithin(ms: number | undefined, late = giveUp): void {
    clearTimeout(deadline);
    deadline = ms === undefined ? ms : setTimeout(late, ms);
  }

  const fail = (ending?: Ending): void =>
    plan.failed(unreachable(), { ...ending, livedMs: heard && heard.last - heard.first });
  const giveUp = (): void => fail({ silent: true });

  function stalled(): void {
    const inLineMs = !isOpen && lastOpened.host === host ? lastOpened.at + plan.openMs - now() : 0;
    const own = deadline;
    const waitLonger = (): unknown => deadline === own && expectWithin(OVERTAKEN_MS);
    if (inLineMs > 0) expectWithin(inLineMs, stalled);
    else if (plan.queue) plan.queue().then(waitLonger, waitLonger);
    else giveUp();
  }

  const socket = openSocket(
    {
      ...plan,
      // Until it is first heard, the deadline alone decides.
      get patience() {
        return heard ? plan.patience : Infinity;
      },
      opened() {
        isOpen = true;
        Object.assign(lastOpened, { host, at: now() });
        expectWithin(plan.openMs * plan.patience, stalled);
      },
      heard(data, isText) {
        // A pong shows nothing about the first message, which may be lost.
        if (!heard && !data) return;
        heard = { first: heard?.first ?? now(), last: now() };
        if (deadline) expectWithin(undefined);
        plan.heard(data, isText);
      },
      failed: (_, ending) => fail(ending),
    },
    offer,
  );
  expectWithin(plan.openMs, stalled);
  return {
    send: socket.send,
    doubt() {
      expectWithin(STALL_MS);
      socket.send(PING);
    },
    close(leaving) {
      expectWithin(undefined);
      return socket.close(leaving);
    },
  };
}
