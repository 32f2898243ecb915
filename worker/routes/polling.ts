/** The native protocol over plain HTTP: sessions of uploads and polls, and what is asked beside one. */
import * as v from "valibot";
import type { Question } from "../../durable-objects/objects/room.ts";
import { report } from "../../durable-objects/shared/faults.ts";
import { rightsOf } from "../../durable-objects/shared/rights.ts";
import { bytes, count, decodeFrame, parse } from "../../durable-objects/shared/schemas.ts";
import { holderOfKey } from "../../durable-objects/shared/session-keys.ts";
import { maxFrameBytes } from "../../durable-objects/shared/sizes.ts";
import { tooLarge } from "../../protocol/batch.ts";
import { MAX_ITEMS, MAX_SHARED_POLLS } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { encodeValue } from "../../protocol/value.ts";
import { admit, authenticate, type Credentials } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { ask, roomNamed } from "../objects.ts";
import { type Poll, startPoll } from "../polls.ts";
import { readBody } from "../requests.ts";
import { bodyResponse } from "../responses.ts";
import type { RoomStub } from "../room-stub.ts";
import { roomInPath, ticketFor } from "./rooms.ts";

export const SMALL_BODY_BYTES = 16 * 1024;
/** As much as a browser lets outlive its page. */
const KEEPALIVE_BYTES = 64 * 1024;
/** The JSON of a request only lists its packets, which are bytes and are not looked into here. */
const MAX_JSON_LENGTH = 64 * 1024;

const inSession = { session: v.string(), n: count };
const uploadSchema = v.object({
  ...inSession,
  packets: v.optional(v.pipe(v.array(bytes), v.maxLength(MAX_ITEMS)), []),
  interrupts: v.optional(v.boolean()),
});
const pollsSchema = v.pipe(
  v.array(v.object({ ...inSession, room: v.string(), token: v.optional(v.string()) })),
  v.nonEmpty(),
  v.maxLength(MAX_SHARED_POLLS),
);
const lastSchema = v.object({ hello: bytes, packet: bytes });

function checkLength(json: string): void {
  if (json.length > MAX_JSON_LENGTH) throw tooLarge("JSON", json.length, MAX_JSON_LENGTH);
}

/** The id is in the body, which is read only once the caller has shown a token for the room. */
export async function readRequest(
  c: Context,
  maxBytes: number,
  limit: string,
): Promise<{ room: string; credentials: Credentials; body: Uint8Array }> {
  const room = roomInPath(c);
  const credentials = await authenticate(c, room);
  return { room, credentials, body: await readBody(c, maxBytes, limit) };
}

export const parseBody = <T>(schema: v.GenericSchema<unknown, T>, body: Uint8Array): T =>
  parse(schema, decodeFrame(body, "request", checkLength), "request");

async function admitSession(
  c: Context,
  room: string,
  key: string,
  shown: Credentials,
): Promise<RoomStub> {
  const { rights } = await admit(c, { kind: "room", room, ...holderOfKey(key) }, shown);
  return roomNamed(c, room, rights);
}

/** A packet that comes with a hello, and with no session. */
async function readPacket(
  c: Context,
  maxBytes: number,
  limit: string,
): Promise<{ room: RoomStub; question: Omit<Extract<Question, { request: "last" }>, "request"> }> {
  const { room, credentials, body } = await readRequest(c, maxBytes, limit);
  const { hello, packet } = parseBody(lastSchema, body);
  const ticket = await ticketFor(c, room, hello, credentials);
  const question = { dialect: "native", input: { ...ticket, packet } } as const;
  return { room: roomNamed(c, room, rightsOf(ticket)), question };
}

/** Several sessions' polls in one request. They all end when the first does. */
async function pollAll(c: Context, entries: v.InferOutput<typeof pollsSchema>): Promise<unknown[]> {
  const started = entries.map(async ({ room: given, token, ...entrance }): Promise<Poll> => {
    const room = checkName(given, "room name");
    const shown = await authenticate(c, room, { token });
    return startPoll(c, await admitSession(c, room, entrance.session, shown), entrance);
  });
  const answers = started.map((poll) =>
    poll
      .then(async ({ answer }) => ({ answer: await answer }))
      .catch((thrown) => ({ error: report(thrown, "polls") })),
  );
  await Promise.race(answers);
  await Promise.allSettled(started.map(async (poll) => (await poll).end()));
  return Promise.all(answers);
}

export function addPollingRoutes(app: Routes): void {
  app.post("/v1/rooms/:room/open", async (c) => {
    const { room, credentials, body } = await readRequest(c, SMALL_BODY_BYTES, "a hello");
    const ticket = await ticketFor(c, room, body, credentials);
    return bodyResponse(await roomNamed(c, room, rightsOf(ticket)).openSession(ticket));
  });

  app.post("/v1/rooms/:room/send", async (c) => {
    const maxBytes = maxFrameBytes(c.var.signalbox.limits.MAX_MESSAGE_BYTES);
    const limit = "MAX_MESSAGE_BYTES and one packet";
    const { room, credentials, body } = await readRequest(c, maxBytes, limit);
    const { session, n, packets, interrupts } = parseBody(uploadSchema, body);
    const stub = await admitSession(c, room, session, credentials);
    return bodyResponse(await stub.upload(session, n, packets, interrupts));
  });

  app.post("/v1/rooms/:room/poll", async (c) => {
    const { room, credentials, body } = await readRequest(c, SMALL_BODY_BYTES, "a poll");
    const entrance = parseBody(v.object(inSession), body);
    const stub = await admitSession(c, room, entrance.session, credentials);
    const { answer } = await startPoll(c, stub, entrance);
    return bodyResponse(await answer);
  });

  app.post("/v1/rooms/:room/polls", async (c) => {
    const { body } = await readRequest(c, MAX_JSON_LENGTH, "a list of polls");
    return bodyResponse(encodeValue(await pollAll(c, parseBody(pollsSchema, body))));
  });

  app.post("/v1/rooms/:room/renew", async (c) => {
    const { room, credentials, body } = await readRequest(c, SMALL_BODY_BYTES, "a hello");
    const input = await ticketFor(c, room, body, credentials);
    return ask(roomNamed(c, room, rightsOf(input)), { dialect: "native", request: "renew", input });
  });

  app.post("/v1/rooms/:room/last", async (c) => {
    const { room, question } = await readPacket(c, KEEPALIVE_BYTES, "a page's last mail");
    return ask(room, { ...question, request: "last" });
  });

  app.post("/v1/rooms/:room/resend", async (c) => {
    const maxBytes = maxFrameBytes(c.var.signalbox.limits.MAX_MESSAGE_BYTES);
    const { room, question } = await readPacket(c, maxBytes, "MAX_MESSAGE_BYTES and one packet");
    return ask(room, { ...question, request: "resend" });
  });
}
