import type { Bytes } from "../../protocol/bytes.ts";
import type { SignalboxError } from "../../protocol/errors.ts";
import { type HttpAnswer, MAX_ITEMS, PACKET_BYTES } from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import { HttpWindow } from "../../protocol/window.ts";
import { now } from "../host.ts";
import { type RequestOptions, requestValue, unreachable } from "../service.ts";
import { type HttpPlan, POLL_WAIT_MS, sharePoll } from "./shared-polls.ts";
import type { Transport } from "./transport.ts";

/** Browsers let a request outlive its page only if it is small. */
const KEEPALIVE_BYTES = 8000;
/** How long the last uploads of a member that is leaving may take. */
const LINGER_MS = 5000;

type Opened = { session: string; packets: Bytes[] };

/** As many packets as make one upload, and at least one. */
function takeUpload(queue: Bytes[], most: number): Bytes[] {
  let size = 0;
  const excess = queue.findIndex((packet, i) => {
    size += packet.length;
    return i > 0 && (size > PACKET_BYTES || i >= Math.min(most, MAX_ITEMS));
  });
  return queue.splice(0, excess < 0 ? queue.length : excess);
}

/** One long poll and one upload at a time, each numbered. Polls are the heartbeat. */
export function httpTransport(plan: HttpPlan): Transport {
  const { url, options } = plan;
  const requests = new Set<AbortController>();
  const queue: Bytes[] = [];
  const interruption = encodeValue([{ type: "probe", tag: 0 }]);
  /** Answers that have come before an earlier one. */
  const early = new Map<number, Bytes[]>();
  let next = 0;
  let session: string | undefined;
  let polls = 0;
  let uploads = 0;
  let uploading: Promise<void> | undefined;
  let heard: { first: number; last: number } | undefined;
  let closed = false;

  function post<Value = HttpAnswer>(route: string, init: RequestOptions): Promise<Value> {
    const aborter = new AbortController();
    requests.add(aborter);
    return requestValue<Value>(`${url}/${route}`, options, {
      ...init,
      method: "POST",
      aborter,
    }).finally(() => requests.delete(aborter));
  }

  function abortAll(): void {
    queue.length = 0;
    for (const aborter of requests) aborter.abort();
  }

  function hear(packets: Bytes[]): void {
    heard = { first: heard?.first ?? now(), last: now() };
    for (const packet of packets) plan.heard(packet);
  }

  function hearInOrder(answer: HttpAnswer): void {
    // Our hello names "replies", so only an empty answer has no number.
    if ("n" in answer) early.set(answer.n, answer.packets);
    else hear([]);
    for (let packets = early.get(next); packets; packets = early.get(next)) {
      early.delete(next++);
      hear(packets);
    }
  }

  const fail = (error: SignalboxError): void =>
    plan.failed(
      error,
      error.code === "network" ? { livedMs: heard && heard.last - heard.first } : undefined,
    );

  async function poll(): Promise<void> {
    const opened = await post<Opened>("open", { body: plan.hello() });
    session = opened.session;
    hear(opened.packets);
    for (let busy = false; !closed; ) {
      const n = ++polls;
      const body = encodeValue({ session, n });
      const alone = (): Promise<HttpAnswer> => post("poll", { body, waitMs: POLL_WAIT_MS });
      const answer = await sharePoll(plan, { session, n, busy, interrupt }, alone);
      const packets = "n" in answer ? answer.packets : [];
      // The echo of an interruption is not work.
      busy = packets.some(({ length }) => length > interruption.length);
      if (!packets.length) plan.heard();
      hearInOrder(answer);
    }
  }

  async function upload(): Promise<void> {
    for (let most = Infinity; queue.length; ) {
      const packets = takeUpload(queue, most);
      const interrupts = packets.includes(interruption);
      const body = encodeValue({ session, n: ++uploads, packets, interrupts });
      const keepalive = closed && body.length < KEEPALIVE_BYTES;
      const answer = await post("send", { body, keepalive });
      // What has waited goes next, and not together with the parts that this answer lets go.
      most = queue.length || Infinity;
      hearInOrder(answer);
    }
    uploading = undefined;
  }

  function send(packet: Bytes): void {
    queue.push(packet);
    // Waiting for the end of the tick lets all that it sends share one request.
    uploading ??= Promise.resolve().then(upload).catch(fail);
  }

  /** A probe gets an echo, which is left to end the poll. */
  const interrupt = (): void => send(interruption);

  poll().catch(fail);
  return {
    send,
    window: new HttpWindow(now),
    // A poll that a change of network has left hanging looks like a quiet one, until it is asked to end.
    doubt() {
      const before = polls;
      interrupt();
      setTimeout(() => polls === before && fail(unreachable()), LINGER_MS);
    },
    close(leaving) {
      closed = true;
      if (!leaving || !session) return void abortAll();
      send(encodeValue([{ type: "bye" }]));
      const timer = setTimeout(abortAll, LINGER_MS);
      return uploading?.finally(() => {
        clearTimeout(timer);
        abortAll();
      });
    },
  };
}
