/**
 * Over HTTP/1.1 a browser has six connections to a host, and each poll takes one. So in a page only
 * the first rooms poll by themselves, and the others share a request.
 */
import type { Bytes } from "../../protocol/bytes.ts";
import type { ErrorBody } from "../../protocol/errors.ts";
import { type HttpAnswer, MAX_SHARED_POLLS, POLL_MS } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { afterPromises, type Deferred, deferred } from "../events.ts";
import { fromBody, requestValue, unreachable } from "../service.ts";
import type { TransportPlan } from "./transport.ts";

export const POLL_WAIT_MS: number = POLL_MS + 7000;
const POLLS_ALONE = 2;

export interface HttpPlan extends TransportPlan {
  /** The deployment's URL, and the name of the room whose `url` is below it. */
  base: string;
  room: string;
}

interface Poll {
  session: string;
  n: number;
  /** The poll before it brought something. */
  busy: boolean;
  /** Makes the room answer. */
  interrupt(): void;
}

type Rider = Poll & Deferred<HttpAnswer> & { plan: HttpPlan };
type Answer = { answer: Bytes } | { error: ErrorBody };

interface Deployment {
  /** Oldest first. */
  alone: Set<Poll>;
  /** Those who wait for the next shared request. */
  waiting: Rider[];
  /** Set while one is out that has space for more. It ends that one early. */
  recall: (() => void) | undefined;
}

const deployments = /* @__PURE__ */ new Map<string, Deployment>();

/** `ended` is called before any rider hears of its answer, and polls again. */
async function pollFor(riders: Rider[], ended: () => void): Promise<void> {
  const { url, options } = (riders[0] as Rider).plan;
  const polls = riders.map(({ plan, session, n }) => ({
    room: plan.room,
    token: plan.options.token,
    session,
    n,
  }));
  const init = { method: "POST", body: encodeValue(polls), waitMs: POLL_WAIT_MS };
  try {
    const answers = await requestValue<Answer[]>(`${url}/polls`, options, init).finally(ended);
    for (const [i, each] of answers.entries()) {
      if ("error" in each) riders[i]?.reject(fromBody(each.error));
      else riders[i]?.resolve(decodeValue(each.answer, true) as HttpAnswer);
    }
  } catch (cause) {
    // A refusal of the first rider's token is no reason for the others to give up.
    for (const { reject } of riders) reject(unreachable(cause));
  }
}

/** Sends shared requests, one after the other, for as long as anybody waits. */
async function shuttle(deployment: Deployment): Promise<void> {
  const { waiting } = deployment;
  while (waiting.length) {
    const riders = waiting.splice(0, MAX_SHARED_POLLS);
    if (riders.length === MAX_SHARED_POLLS) {
      pollFor(riders, () => {});
      continue;
    }
    const pastRecall = (): void => {
      deployment.recall = () => {};
    };
    deployment.recall = () => {
      pastRecall();
      riders[0]?.interrupt();
    };
    await pollFor(riders, pastRecall);
    // Its riders are about to poll again, and go together with whoever has come meanwhile.
    await afterPromises();
  }
  deployment.recall = undefined;
}

export function sharePoll(
  plan: HttpPlan,
  poll: Poll,
  alone: () => Promise<HttpAnswer>,
): Promise<HttpAnswer> {
  if (!globalThis.location) return alone();
  const deployment = deployments.get(plan.base) ?? {
    alone: new Set<Poll>(),
    waiting: [],
    recall: undefined,
  };
  deployments.set(plan.base, deployment);
  // Each answer ends a shared request for all, so a busy room takes the place of a quiet one.
  const full = deployment.alone.size >= POLLS_ALONE;
  const quiet = full && poll.busy && [...deployment.alone].find(({ busy }) => !busy);
  if (quiet) {
    deployment.alone.delete(quiet);
    quiet.interrupt();
  }
  if (quiet || !full) {
    deployment.alone.add(poll);
    return alone().finally(() => deployment.alone.delete(poll));
  }
  const rider = { ...poll, ...deferred<HttpAnswer>(), plan };
  deployment.waiting.push(rider);
  if (deployment.recall) deployment.recall();
  else shuttle(deployment);
  return rider.promise;
}
