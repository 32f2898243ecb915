/** y-webrtc's signaling. Each topic is a group. */
import { sha256, toBase64Url, toUtf8 } from "../../protocol/bytes.ts";
import { HIDDEN_LEASE_MS, MAX_ITEMS } from "../../protocol/frames.ts";
import type { GuestDialect } from "../connection/dialect.ts";
import { awaited, type Job } from "../log/meter.ts";
import { parseObject } from "../shared/json.ts";

const PONG = '{"type":"pong"}';
const HASH_LENGTH = 43;

/** A topic has any length, and its group's name must fit an attachment. */
function* groupOf(topic: string): Job<string> {
  if (topic.length < HASH_LENGTH) return topic;
  return toBase64Url(yield* awaited(sha256(toUtf8(JSON.stringify(topic)))));
}

export const yWebrtc: GuestDialect<null, null> = {
  serves: "guests",
  heartbeat: ['{"type":"ping"}', PONG],
  silenceMs: HIDDEN_LEASE_MS,
  dropsRefusedFrames: true,
  initial: () => null,

  *onFrame(session, data) {
    const { groups } = session.room;
    const frame = parseObject(data);
    const { type, topic, topics } = frame;
    if (type === "ping") {
      session.write(PONG);
    } else if (type === "publish" && topic && typeof topic === "string") {
      const group = yield* groupOf(topic);
      const forward = yield* session.submitFrame(frame);
      const to = groups.members(group);
      forward(to, JSON.stringify({ ...frame, clients: to.length }));
    } else if ((type === "subscribe" || type === "unsubscribe") && Array.isArray(topics)) {
      const names = topics.slice(0, MAX_ITEMS).filter((name) => typeof name === "string");
      for (const name of names) {
        const group = yield* groupOf(name);
        if (type === "subscribe") groups.add(session, group);
        else groups.remove(session, group);
      }
    }
  },
};
