/** Mail, feeds and presence as plain JSON, for curl and anything else that keeps no session. */
import { type Bytes, toUtf8 } from "../../protocol/bytes.ts";
import { cursorOf, type FeedName, type Place } from "../../protocol/feeds.ts";
import type { Selection } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { batchOf, type CheckedBatch, checkBatch } from "../rules/batches.ts";
import type { Step } from "../rules/feeds/reading.ts";
import type { Mail } from "../rules/mailboxes.ts";
import { messageIn } from "../shared/json.ts";
import type { Answer, MemberRoom } from "./dialect.ts";
import { jsonOf, type Message, messagesOf, withJsonField } from "./messages.ts";

const PAGE_BYTES = 1 << 20;

export interface Post {
  from: string;
  body: Bytes;
  /** Unset for a body that is a batch, as our own client sends. */
  contentType: string | undefined;
  /** The `Idempotency-Key`, and the token's `sub`, which keeps anonymous senders' keys apart. */
  key: string | undefined;
  sub: string | undefined;
}

/** A gap or a message as JSON, with the number that it leads to. */
type Item = [list: "gaps" | "messages", json: string, reached: number];

function commit<Result>(
  room: MemberRoom,
  { from, body, contentType, key, sub }: Post,
  destination: string | FeedName,
  store: (batch: CheckedBatch) => Result,
): Result {
  const limit = room.limits.MAX_MESSAGE_BYTES;
  const batch =
    contentType === undefined
      ? checkBatch(body, limit)
      : batchOf(messageIn(body, contentType), limit);
  if (key === undefined) return store(batch);
  return room.once([key, from, sub, destination], batch, () => store(batch));
}

function itemOf(message: Message, fields: object): Item {
  const data = jsonOf(message, ($base64) => ({ $base64 }));
  const [name, json] = data === undefined ? ["error", '"bad_value"'] : ["data", data];
  return ["messages", withJsonField({ seq: message.seq, ...fields }, name, json), message.seq];
}

function* itemsOfMail(mail: Iterable<Mail>): Iterable<Item> {
  for (const item of mail) {
    if (item.type === "gap") {
      const { first, last } = item;
      yield ["gaps", JSON.stringify({ reason: "expired", first, last }), last];
      continue;
    }
    for (const message of messagesOf(item.batch, item.seq)) {
      const label = message.label.length ? new TextDecoder().decode(message.label) : undefined;
      yield itemOf(message, { from: item.from, user: item.user, label });
    }
  }
}

function* itemsOfFeed(steps: Iterable<Step>, after: number): Iterable<Item> {
  let first = after + 1;
  for (const { event, last } of steps) {
    if (event.type === "missed") {
      yield ["gaps", JSON.stringify({ reason: event.reason, first, last }), last];
    } else {
      const { from, user, time, life } = event;
      for (const message of messagesOf(event.batch, first)) {
        yield itemOf(message, { from, user, time, cursor: cursorOf(life, message.seq) });
      }
    }
    first = last + 1;
  }
}

function pageOf(
  items: Iterable<Item>,
  reset: boolean,
  after: number,
): { gaps: string[]; messages: string[]; reached: number } {
  const gaps = reset ? ['{"reason":"reset"}'] : [];
  const page = { gaps, messages: [] as string[], reached: after };
  let size = 0;
  for (const [list, json, reached] of items) {
    size += toUtf8(json).length + 1;
    if (size > PAGE_BYTES && page.messages.length) break;
    page[list].push(json);
    page.reached = reached;
  }
  return page;
}

export const plain = {
  send(room: MemberRoom, post: Post & { to: string }): Answer {
    const { from, to } = post;
    commit(room, post, to, (batch) => room.delivery.send({ id: from }, to, batch));
    return { status: 201, body: JSON.stringify({ from, to }) };
  },

  /** A page of what waits after `cursor`. Passing its own `cursor` next time acknowledges it. */
  read(room: MemberRoom, { id, cursor }: { id: string; cursor: number }): Answer {
    const { mail, reset } = room.delivery.read(id, cursor);
    const { gaps, messages, reached } = pageOf(itemsOfMail(mail), reset, reset ? 0 : cursor);
    return { status: 200, body: `{"gaps":[${gaps}],"messages":[${messages}],"cursor":${reached}}` };
  },

  publish(room: MemberRoom, post: Post & { feed: FeedName }): Answer {
    const { from, feed } = post;
    const { life, seq } = commit(room, post, feed, (batch) =>
      room.feeds.publish({ id: from }, feed, batch),
    ) as Place;
    return { status: 201, body: JSON.stringify({ seq, cursor: cursorOf(life, seq) }) };
  },

  readFeed(room: MemberRoom, asked: Selection & { feed: FeedName; limit: number }): Answer {
    const { life, after, reset, steps, last } = room.feeds.read(asked.feed, asked, asked.limit);
    const { gaps, messages, reached } = pageOf(itemsOfFeed(steps, after), reset, after);
    const rest = `"cursor":"${cursorOf(life, reached)}","more":${reached < last}`;
    return { status: 200, body: `{"gaps":[${gaps}],"entries":[${messages}],${rest}}` };
  },

  presence(room: MemberRoom, _: null): Answer {
    // Each `meta` is decoded as it is written, so that no more than one is in memory.
    const entries = room.attendance().map(({ meta, ...entry }) => ({
      id: entry.id,
      user: entry.user,
      meta: meta && { toJSON: () => decodeValue(meta) },
      lastSeen: entry.lastSeen,
      online: entry.online,
    }));
    return { status: 200, body: encodeValue(entries) };
  },
};
