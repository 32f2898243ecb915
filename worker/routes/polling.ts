/** The native protocol over plain HTTP: open a session, upload packets, and poll for packets. */
import * as v from "valibot";
import { maxFrameBytes } from "../../durable-objects/connection.ts";
import { unwrap } from "../../durable-objects/faults.ts";
import { bytes, count, decodeFrame, parse } from "../../durable-objects/schemas.ts";
import { sendQuietly } from "../../durable-objects/sockets.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { MAX_ITEMS, POLL_MS } from "../../protocol/frames.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { roomNamed, socketTo } from "../objects.ts";
import { readBody } from "../requests.ts";
import { roomInPath, ticketFor, valueResponse } from "./rooms.ts";

const SMALL_BODY_BYTES = 16 * 1024;

const requestSchema = v.object({
  session: v.string(),
  n: count,
  packets: v.optional(v.pipe(v.array(bytes), v.maxLength(MAX_ITEMS)), []),
});

async function sessionRequest(
  c: Context,
  room: string,
  body: Uint8Array,
): Promise<v.InferOutput<typeof requestSchema>> {
  const request = parse(requestSchema, decodeFrame(body, "request"), "request");
  await admit(c, {
    kind: "room",
    room,
    id: request.session.slice(request.session.indexOf(" ") + 1),
  });
  return request;
}

/** Waiting here costs no duration, where waiting in the room would keep it from hibernating. */
function awaitAnswer(socket: WebSocket): Promise<Uint8Array> {
  socket.binaryType = "arraybuffer";
  socket.accept();
  // The room ends the wait even then, so that no packet can slip past as the time runs out.
  const timer = setTimeout(() => sendQuietly(socket, "time"), POLL_MS);
  return new Promise<Uint8Array>((resolve, reject) => {
    const lost = (): void =>
      reject(new SignalboxError("session_lost", "The room restarted. Open a new session"));
    socket.addEventListener("message", ({ data }) => resolve(new Uint8Array(data as ArrayBuffer)));
    socket.addEventListener("close", lost);
    socket.addEventListener("error", lost);
  }).finally(() => {
    clearTimeout(timer);
    socket.close(1000);
  });
}

export function addPollingRoutes(app: Routes): void {
  app.post("/v1/rooms/:room/open", async (c) => {
    const room = roomInPath(c);
    const ticket = await ticketFor(c, room, await readBody(c, SMALL_BODY_BYTES, "a hello"));
    return valueResponse(c, await roomNamed(c, room).openSession(ticket));
  });

  app.post("/v1/rooms/:room/send", async (c) => {
    const room = roomInPath(c);
    const limit = maxFrameBytes(c.var.signalbox.limits.MAX_MESSAGE_BYTES);
    const body = await readBody(c, limit, "MAX_MESSAGE_BYTES and one packet");
    const { session, n, packets } = await sessionRequest(c, room, body);
    return valueResponse(c, unwrap(await roomNamed(c, room).upload(session, n, packets)));
  });

  app.post("/v1/rooms/:room/poll", async (c) => {
    const room = roomInPath(c);
    const { session, n } = await sessionRequest(
      c,
      room,
      await readBody(c, SMALL_BODY_BYTES, "a poll"),
    );
    return valueResponse(c, await awaitAnswer(await socketTo(roomNamed(c, room), { session, n })));
  });
}
