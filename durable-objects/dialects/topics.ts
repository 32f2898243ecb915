/** The topic relay of Trystero's `ws-relay` strategy. Each topic is a group. */
import * as v from "valibot";
import { LEASE_MS } from "../../protocol/frames.ts";
import type { GuestDialect } from "../connection/dialect.ts";
import { checkSize, parseObject } from "../shared/json.ts";
import { parse } from "../shared/schemas.ts";

const topicFrame = v.object({
  type: v.picklist(["subscribe", "unsubscribe", "publish"]),
  topic: v.pipe(v.string(), v.minLength(1), v.maxLength(256)),
  payload: v.optional(v.unknown()),
});

export const topics: GuestDialect<null, null> = {
  serves: "guests",
  // Trystero announces itself every few seconds.
  silenceMs: LEASE_MS,
  initial: () => null,

  *onFrame(session, original) {
    const { groups, limits } = session.room;
    checkSize(original, limits.MAX_MESSAGE_BYTES);
    const frame = parse(topicFrame, parseObject(original), "frame");
    const { type, topic, payload } = frame;
    if (type === "subscribe") return groups.add(session, topic);
    if (type === "unsubscribe") return groups.remove(session, topic);
    const text = JSON.stringify({ topic, payload });
    const forward = yield* session.submitFrame(frame, original);
    forward(groups.members(topic), text);
  },
};
