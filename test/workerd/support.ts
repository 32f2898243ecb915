import { createExecutionContext } from "cloudflare:test";
import { env } from "cloudflare:workers";
import { toBase64Url } from "../../protocol/bytes.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import worker from "../../worker/index.ts";

export const SECRET = "a secret that is for these tests alone";

/** A request to the Worker, with these variables. */
export const call = (path, init, variables) =>
  worker.fetch(
    new Request(`https://signalbox.test${path}`, init),
    { ...env, ...variables },
    createExecutionContext(),
  );

export const roomStub = (name) => env.SIGNALBOX_ROOMS.getByName(`room:${name}`);

export function upgradeHeaders(hello) {
  const encoded = toBase64Url(encodeValue({ client: "test", ...hello }));
  return { Upgrade: "websocket", "Sec-WebSocket-Protocol": `signalbox.v1, hello.${encoded}` };
}

/** Accepts the socket of a response, and collects its native frames. */
export function listen({ webSocket }) {
  const frames = [];
  const first = Promise.withResolvers();
  webSocket.binaryType = "arraybuffer";
  webSocket.addEventListener("message", ({ data }) => {
    // A trial socket greets with one byte.
    if (data.byteLength === 1) return first.resolve({});
    frames.push(
      ...[typeof data === "string" ? JSON.parse(data) : decodeValue(new Uint8Array(data))].flat(),
    );
    first.resolve(frames[0]);
  });
  webSocket.accept();
  return {
    webSocket,
    first: first.promise,
    of: (type) => frames.filter((frame) => frame.type === type),
    say: (...packet) => webSocket.send(encodeValue(packet)),
    close: () => webSocket.close(1000),
  };
}

export const connect = async (room, hello) =>
  listen(await call(`/v1/rooms/${room}`, { headers: upgradeHeaders(hello) }));
