/** Presence, mail and feeds in one request each, for curl and for backends. */

import { checkWritable } from "../../durable-objects/shared/rights.ts";
import { HEADER_BYTES } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { checkFeedName, type FeedName, positionOf } from "../../protocol/feeds.ts";
import { checkName } from "../../protocol/names.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { ask, roomNamed } from "../objects.ts";
import { checkQuery, identify, readBody, wholeNumber } from "../requests.ts";
import { roomInPath } from "./rooms.ts";

/** No secret gives this id. Anonymous senders share it, and so share one part of a mailbox. */
const ANONYMOUS = `~${"0".repeat(32)}`;
const PAGE_ENTRIES = 100;

export const feedInQuery = (c: Context): FeedName =>
  checkFeedName({ label: c.req.query("label"), user: c.req.query("user") });

function idOf(c: Context, fallback?: string): Promise<string> | string {
  const [name, secret] = [c.req.query("id"), c.req.header("Signalbox-Secret")];
  return fallback && name === undefined && secret === undefined ? fallback : identify(name, secret);
}

async function post(c: Context, to: "mail" | "feed", isBatch: boolean): Promise<Response> {
  const room = roomInPath(c);
  const from = await idOf(c, ANONYMOUS);
  const { rights, sub } = await admit(c, { kind: "room", room, id: from });
  checkWritable(rights);
  checkQuery(c, to === "mail" ? ["id", "to"] : ["id", "label", "user"]);
  const destination =
    to === "mail" ? checkName(c.req.query("to"), "recipient, in ?to=,") : feedInQuery(c);
  const header = c.req.header("Idempotency-Key");
  const key = header === undefined ? undefined : checkName(header, "Idempotency-Key", 1024);
  const maxBytes = c.var.signalbox.limits.MAX_MESSAGE_BYTES + (isBatch ? HEADER_BYTES : 0);
  const body = await readBody(c, maxBytes, "MAX_MESSAGE_BYTES");
  const contentType = isBatch ? undefined : (c.req.header("Content-Type") ?? "");
  const seconds = c.req.header("Signalbox-Key-Seconds");
  const keySeconds =
    seconds === undefined ? seconds : wholeNumber(seconds, "Signalbox-Key-Seconds", 1);
  const input = { from, body, contentType, key, keySeconds, sub };
  return ask(
    roomNamed(c, room, rights),
    typeof destination === "string"
      ? { dialect: "plain", request: "send", input: { ...input, to: destination } }
      : { dialect: "plain", request: "publish", input: { ...input, feed: destination } },
  );
}

async function readMail(c: Context): Promise<Response> {
  const room = roomInPath(c);
  const id = await idOf(c);
  const { rights } = await admit(c, { kind: "room", room, id });
  checkQuery(c, ["id", "cursor"]);
  const cursor = c.req.query("cursor") ?? "0";
  if (!/^\d{1,15}$/.test(cursor)) {
    throw new SignalboxError(
      "bad_request",
      "?cursor= must be the whole number from the last answer",
    );
  }
  const input = { id, cursor: Number(cursor) };
  return ask(roomNamed(c, room, rights), { dialect: "plain", request: "read", input });
}

async function readFeed(c: Context): Promise<Response> {
  const room = roomInPath(c);
  const feed = feedInQuery(c);
  const { rights } = await admit(c, { kind: "room", room, ...(feed.user && { user: feed.user }) });
  checkQuery(c, ["label", "user", "cursor", "last", "limit"]);
  const { cursor, last, limit } = c.req.query();
  const count = last === undefined ? undefined : wholeNumber(last, "?last=", 0);
  const byDefault = Math.min(count || PAGE_ENTRIES, c.var.signalbox.limits.MAX_PAGE_ENTRIES);
  const input = {
    feed,
    after: cursor ? positionOf(cursor) : undefined,
    last: count ?? Number.MAX_SAFE_INTEGER,
    limit: limit === undefined ? byDefault : wholeNumber(limit, "?limit=", 1),
  };
  return ask(roomNamed(c, room, rights), { dialect: "plain", request: "readFeed", input });
}

export function addPlainRoutes(app: Routes): void {
  app.get("/v1/rooms/:room/presence", async (c) => {
    const room = roomInPath(c);
    const { rights } = await admit(c, { kind: "room", room });
    return ask(roomNamed(c, room, rights), { dialect: "plain", request: "presence", input: null });
  });
  app.get("/v1/rooms/:room/mail", readMail);
  app.get("/v1/rooms/:room/feed", readFeed);
  for (const to of ["mail", "feed"] as const) {
    app.post(`/v1/rooms/:room/${to}`, (c) => post(c, to, false));
    // A route of its own, since version 0.1 would take the batch for text, and ignore the key.
    app.post(`/v1/rooms/:room/${to}/batch`, (c) => post(c, to, true));
  }
}
