import { toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import { CLOSE_BROKEN, HELLO_PREFIX, PING, PONG } from "../../protocol/frames.ts";
import { openSocket, unreachable } from "../service.ts";
import type { OpenTransport } from "./transport.ts";

/** The hello rides on the upgrade, so the welcome and the first mail need no further round trip. */
export const socketTransport: OpenTransport = (url, options, hello, events) => {
  const socket = openSocket(url, options, HELLO_PREFIX + toBase64Url(hello));
  socket.onmessage = ({ data }: MessageEvent<string | ArrayBuffer>) =>
    events.heard(
      data === PONG ? undefined : typeof data === "string" ? toUtf8(data) : new Uint8Array(data),
    );
  socket.onclose = socket.onerror = () => events.failed(unreachable());
  const send = (data: string | BufferSource): void => {
    if (socket.readyState === 1) socket.send(data);
  };
  return {
    send,
    ping: () => send(PING),
    close: (leaving) => socket.close(leaving ? 1000 : CLOSE_BROKEN),
  };
};
