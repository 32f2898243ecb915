/** The native protocol over plain HTTP: open a session, upload packets, and poll for packets. */
import * as v from "valibot";
import { unwrap } from "../../durable-objects/shared/faults.ts";
import { bytes, count, decodeFrame, parse } from "../../durable-objects/shared/schemas.ts";
import { maxFrameBytes } from "../../durable-objects/shared/sizes.ts";
import { sendQuietly } from "../../durable-objects/shared/sockets.ts";
import { tooLarge } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { MAX_ITEMS, POLL_MS } from "../../protocol/frames.ts";
import { admit, authenticate } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { roomNamed, socketTo } from "../objects.ts";
import { readBody } from "../requests.ts";
import { bodyResponse } from "../responses.ts";
import { roomInPath, ticketFor } from "./rooms.ts";

const SMALL_BODY_BYTES = 16 * 1024;
/** The JSON of an upload only lists its packets, which are bytes and are not looked into here. */
const MAX_JSON_LENGTH = 40 * MAX_ITEMS;
const SHORTEST_POLL_MS = 500;

const requestSchema = v.object({
  session: v.string(),
  n: count,
  packets: v.optional(v.pipe(v.array(bytes), v.maxLength(MAX_ITEMS)), []),
});

function checkLength(json: string): void {
  if (json.length > MAX_JSON_LENGTH) throw tooLarge("JSON", json.length, MAX_JSON_LENGTH);
}

async function sessionRequest(
  c: Context,
  room: string,
  maxBytes: number,
  limit: string,
): Promise<v.InferOutput<typeof requestSchema>> {
  const credentials = await authenticate(c, room);
  const body = await readBody(c, maxBytes, limit);
  const request = parse(requestSchema, decodeFrame(body, "request", checkLength), "request");
  const id = request.session.slice(request.session.indexOf(" ") + 1);
  await admit(c, { kind: "room", room, id }, credentials);
  return request;
}

/** All polls end at the same moments, so that a room has the long quiet between that it needs to sleep. */
const untilPollsEnd = (): number =>
  SHORTEST_POLL_MS + POLL_MS - ((Date.now() + SHORTEST_POLL_MS) % POLL_MS);

/** Waiting here costs no duration, where waiting in the room would keep it from hibernating. */
function awaitAnswer(socket: WebSocket): Promise<Uint8Array> {
  socket.binaryType = "arraybuffer";
  socket.accept();
  // The room ends the wait even then, so that no packet can slip past as the time runs out.
  const timer = setTimeout(() => sendQuietly(socket, "time"), untilPollsEnd());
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
    const credentials = await authenticate(c, room);
    const hello = await readBody(c, SMALL_BODY_BYTES, "a hello");
    const ticket = await ticketFor(c, room, hello, credentials);
    return bodyResponse(await roomNamed(c, room).openSession(ticket));
  });

  app.post("/v1/rooms/:room/send", async (c) => {
    const room = roomInPath(c);
    const limit = maxFrameBytes(c.var.signalbox.limits.MAX_MESSAGE_BYTES);
    const what = "MAX_MESSAGE_BYTES and one packet";
    const { session, n, packets } = await sessionRequest(c, room, limit, what);
    return bodyResponse(unwrap(await roomNamed(c, room).upload(session, n, packets)));
  });

  app.post("/v1/rooms/:room/poll", async (c) => {
    const room = roomInPath(c);
    const { session, n } = await sessionRequest(c, room, SMALL_BODY_BYTES, "a poll");
    return bodyResponse(await awaitAnswer(await socketTo(roomNamed(c, room), { session, n })));
  });
}
