/** One WebSocket, and its heartbeats. */
import { type Bytes, toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import {
  CLOSE_BROKEN,
  HELLO_PREFIX,
  PING,
  PONG,
  PROTOCOL,
  TOKEN_PREFIX,
} from "../../protocol/frames.ts";
import { heartbeatOf, type ServiceOptions, unreachable } from "../service.ts";
import type { OpenTransport, Transport, TransportPlan } from "./transport.ts";

export interface SocketPlan extends Omit<TransportPlan, "hello" | "heard"> {
  /** With no data, a pong. */
  heard(data?: Bytes, isText?: boolean): void;
  opened?(): void;
}

export interface Socket extends Transport {
  send(data: Bytes | string): void;
}

export const socketClassOf = ({
  WebSocket: given = globalThis.WebSocket,
}: ServiceOptions): typeof WebSocket => given as typeof WebSocket;

/** `offer` goes beside the protocol and the token. Throws where there is no `WebSocket`. */
export function openSocket(plan: SocketPlan, offer?: string): Socket {
  const { url, options, heard, failed } = plan;
  const offers = [PROTOCOL, offer, options.token && TOKEN_PREFIX + options.token].filter(Boolean);
  const socket = new (socketClassOf(options))(url.replace("http", "ws"), offers as string[]);
  /** Whatever arrives is a sign of life, and not only a pong. */
  let silentBeats = 0;
  const send = (data: Bytes | string): void => {
    if (socket.readyState === 1) socket.send(data);
  };
  const heartbeat = setInterval(() => {
    if (silentBeats++ < plan.patience) send(PING);
    else failed(unreachable(), { silent: true });
  }, heartbeatOf(options));

  socket.binaryType = "arraybuffer";
  socket.onopen = plan.opened ?? null;
  socket.onclose = socket.onerror = () => failed(unreachable(), {});
  socket.onmessage = ({ data }: MessageEvent<string | ArrayBuffer>) => {
    silentBeats = 0;
    if (data === PONG) heard();
    else if (typeof data === "string") heard(toUtf8(data), true);
    else heard(new Uint8Array(data));
  };
  return {
    send,
    close(leaving) {
      clearInterval(heartbeat);
      socket.onopen = socket.onmessage = socket.onclose = socket.onerror = () => {};
      return void socket.close(leaving ? 1000 : CLOSE_BROKEN);
    },
  };
}

/** The hello rides on the upgrade, so the welcome and the first mail need no further round trip. */
export const helloOffer = (hello: Bytes): string => HELLO_PREFIX + toBase64Url(hello);

export const socketTransport: OpenTransport = (plan) => openSocket(plan, helloOffer(plan.hello()));
