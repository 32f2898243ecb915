/** y-webrtc's signaling. Each topic is a group. */
import { sha256, toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import { HIDDEN_LEASE_MS, MAX_ITEMS } from "../../protocol/frames.ts";
import { checkWritable } from "../shared/faults.ts";
import { checkSize, parseObject } from "../shared/json.ts";
import type { GuestDialect } from "./dialect.ts";

const PONG = '{"type":"pong"}';
const HASH_LENGTH = 43;

/** A topic has any length, and its group's name must fit an attachment. */
const groupOf = async (topic: string): Promise<string> =>
  topic.length < HASH_LENGTH ? topic : toBase64Url(await sha256(toUtf8(JSON.stringify(topic))));

export const yWebrtc: GuestDialect<null, null> = {
  serves: "guests",
  heartbeat: ['{"type":"ping"}', PONG],
  silenceMs: HIDDEN_LEASE_MS,
  dropsRefusedFrames: true,
  initial: () => null,

  async onFrame(session, data) {
    const { groups, limits } = session.room;
    const frame = parseObject(data);
    const { type, topic, topics } = frame;
    if (type === "ping") {
      session.write(PONG);
    } else if (type === "publish" && topic && typeof topic === "string") {
      checkWritable(session);
      const group = await groupOf(topic);
      const text = JSON.stringify({ ...frame, clients: groups.members(group).length });
      checkSize(text, limits.MAX_MESSAGE_BYTES);
      groups.send(group, text);
    } else if ((type === "subscribe" || type === "unsubscribe") && Array.isArray(topics)) {
      const names = topics.slice(0, MAX_ITEMS).filter((name) => typeof name === "string");
      for (const group of await Promise.all(names.map(groupOf))) {
        if (type === "subscribe") groups.add(session, group);
        else groups.remove(session, group);
      }
    }
  },
};
