/** The topic relay of Trystero's `ws-relay` strategy. Each topic is a group. */
import * as v from "valibot";
import { LEASE_MS } from "../../protocol/frames.ts";
import { checkWritable } from "../shared/faults.ts";
import { checkSize, parseObject } from "../shared/json.ts";
import { parse } from "../shared/schemas.ts";
import type { GuestDialect } from "./dialect.ts";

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

  onFrame(session, data) {
    const { groups, limits } = session.room;
    checkSize(data, limits.MAX_MESSAGE_BYTES);
    const { type, topic, payload } = parse(topicFrame, parseObject(data), "frame");
    if (type === "publish") checkWritable(session);
    if (type === "subscribe") groups.add(session, topic);
    else if (type === "unsubscribe") groups.remove(session, topic);
    else groups.send(topic, JSON.stringify({ topic, payload }));
  },
};
