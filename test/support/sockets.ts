// Bare sockets, for saying things that our client never would.
import { once } from "node:events";
import { WebSocket } from "ws";
import { BatchWriter, NO_LABEL } from "../../protocol/batch.ts";
import { toBase64Url } from "../../protocol/bytes.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";

export function batch(...messages) {
  const writer = new BatchWriter();
  for (const message of messages) writer.add(message, NO_LABEL, Infinity);
  return writer.bytes();
}

/** `frames` holds what has come, each message as `parse` reads it. */
export async function openSocket(
  url,
  { protocols = [], headers, parse = (data) => [JSON.parse(data)] } = {},
) {
  const socket = new WebSocket(url, protocols, { headers });
  const frames = [];
  socket.on("message", (data) => frames.push(...parse(data)));
  const closed = new Promise((resolve) =>
    socket.on("close", (code, reason) => resolve({ code, reason: `${reason}` })),
  );
  await once(socket, "open");
  return {
    socket,
    frames,
    closed,
    of: (type) => frames.filter((frame) => frame.type === type),
    say: (frame) => socket.send(JSON.stringify(frame)),
    close: () => socket.close(),
  };
}

export async function openNative(server, room, hello, { protocol = "signalbox.v1", headers } = {}) {
  const encoded = toBase64Url(encodeValue({ client: crypto.randomUUID(), ...hello }));
  const options = { protocols: [protocol, `hello.${encoded}`], headers, parse: decodeValue };
  const line = await openSocket(`${server.ws}/v1/rooms/${room}`, options);
  const say = (...frames) => line.socket.send(encodeValue(frames));
  /** Says the frames, and gives as many answers of this type. */
  async function ask(type, ...frames) {
    const before = line.of(type).length;
    say(...frames);
    while (line.of(type).length < before + frames.length) await once(line.socket, "message");
    return line.of(type).slice(before);
  }
  if (!line.frames.length) await once(line.socket, "message");
  return { ...line, say, ask, welcome: line.frames[0] };
}
