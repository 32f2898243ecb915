/** The topic relay of Trystero's `ws-relay` strategy. Each topic is a group. */
import * as v from "valibot";
import { parse } from "../schemas.ts";
import type { Dialect } from "./dialect.ts";
import { checkSize, parseObject } from "./json.ts";

const topicFrame = v.object({
  type: v.picklist(["subscribe", "unsubscribe", "publish"]),
  topic: v.pipe(v.string(), v.minLength(1), v.maxLength(256)),
  payload: v.optional(v.unknown()),
});

export const topics: Dialect<null, null> = {
  initial: () => null,
  guests: true,

  receive(line, data) {
    const { groups, limits } = line.room;
    checkSize(data, limits.MAX_MESSAGE_BYTES);
    const { type, topic, payload } = parse(topicFrame, parseObject(data), "frame");
    if (type === "subscribe") groups.add(line, topic);
    else if (type === "unsubscribe") groups.remove(line, topic);
    else groups.send(topic, JSON.stringify({ topic, payload }));
  },
};
