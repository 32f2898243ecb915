/** One WebSocket, watched from its upgrade to its end. */
import { type Bytes, toUtf8 } from "../../protocol/bytes.ts";
import { PING, PONG, PROTOCOL, TOKEN_PREFIX } from "../../protocol/frames.ts";
import { now } from "../host.ts";
import { heartbeatOf, type ServiceOptions } from "../service.ts";
import type { Ending } from "./choice.ts";
import { Liveness } from "./liveness.ts";

/** How long an upgrade, or a ping on a doubtful link, may go unanswered. */
export const STALL_MS = 3000;

/** How much later than a request an upgrade that began before it may be answered. */
const OVERTAKEN_MS = 300;

export interface SocketPlan {
  /** Offered beside the protocol and the token. */
  offer?: string;
  openMs: number;
  /** In heartbeats. */
  patience: number;
  /** Settles when a request has had its turn in the room. A socket is not given up while that is just busy. */
  queue?(): Promise<unknown>;
  /** With no data, a pong. */
  heard(data?: Bytes, isText?: boolean): void;
  ended(ending: Ending): void;
}

export interface WatchedSocket {
  send(data: Bytes): void;
  /** Wants a sign of life now. */
  doubt(): void;
  close(code?: number): void;
}

/** A browser makes one upgrade at a time, so while others get through, ours may just be in line. */
const lastOpened = { host: "", at: 0 };

export const socketClassOf = ({
  WebSocket: given = globalThis.WebSocket,
}: ServiceOptions): typeof WebSocket | null => (given ?? null) as typeof WebSocket | null;

/** `options.token` is text by now. Throws where there is no `WebSocket`. */
export function openSocket(url: string, options: ServiceOptions, plan: SocketPlan): WatchedSocket {
  const Socket = socketClassOf(options) as typeof WebSocket;
  const offers = [PROTOCOL, plan.offer, options.token && TOKEN_PREFIX + options.token];
  const socket = new Socket(url.replace("http", "ws"), offers.filter(Boolean) as string[]);
  const { host } = new URL(url);
  let heard: { first: number; last: number } | undefined;
  let { queue } = plan;

  const send = (data: Bytes | string): void => {
    if (socket.readyState === 1) socket.send(data);
  };
  const close = (code?: number): void => {
    liveness.stop();
    socket.onopen = socket.onmessage = socket.onclose = null;
    socket.onerror = () => {};
    socket.close(code);
  };
  const end = (silent?: boolean): void => {
    liveness.stop();
    plan.ended({ livedMs: heard && heard.last - heard.first, silent });
  };
  const liveness = new Liveness(
    heartbeatOf(options),
    plan.patience,
    () => send(PING),
    () => {
      const inLine = !socket.readyState && lastOpened.host === host;
      const left = inLine ? lastOpened.at + plan.openMs - now() : 0;
      if (left > 0) return liveness.expectWithin(left);
      if (heard || !queue) return end(true);
      const { readyState } = socket;
      const waitLonger = (): unknown =>
        !heard && socket.readyState === readyState && liveness.expectWithin(OVERTAKEN_MS);
      queue().then(waitLonger, waitLonger);
      queue = undefined;
    },
  );

  liveness.expectWithin(plan.openMs);
  socket.binaryType = "arraybuffer";
  socket.onopen = () => {
    queue = plan.queue;
    Object.assign(lastOpened, { host, at: now() });
    liveness.expectWithin(plan.openMs * plan.patience);
  };
  socket.onclose = socket.onerror = () => end();
  socket.onmessage = ({ data }: MessageEvent<string | ArrayBuffer>) => {
    heard = { first: heard?.first ?? now(), last: now() };
    liveness.heard();
    if (data === PONG) plan.heard();
    else if (typeof data === "string") plan.heard(toUtf8(data), true);
    else plan.heard(new Uint8Array(data));
  };
  return {
    send,
    doubt() {
      liveness.expectWithin(STALL_MS);
      send(PING);
    },
    close,
  };
}
