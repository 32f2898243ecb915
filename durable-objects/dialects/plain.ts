/** Mail, feeds and presence as plain JSON, for curl and anything else that keeps no session. */

import { KIND_VALUE } from "../../protocol/batch.ts";
import { type Bytes, concat, fromUtf8, toUtf8 } from "../../protocol/bytes.ts";
import { cursorOf, type FeedName, type Position } from "../../protocol/feeds.ts";
import type { Selection } from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import type { Answer, Client } from "../connection/dialect.ts";
import { batchOf } from "../log/batches.ts";
import { jsonOf, type Message, messagesOf, withData } from "../log/messages.ts";
import type { Job } from "../log/meter.ts";
import type { Step } from "../log/reading.ts";
import type { Destination } from "../room/policy.ts";
import type { Submission } from "../room/submit.ts";
import { messageIn } from "../shared/json.ts";

const PAGE_BYTES = 1 << 20;

export interface Post {
  from: string;
  body: Bytes;
  /** Unset for a body that is a batch, as our own client sends. */
  contentType: string | undefined;
  /** The `Idempotency-Key`, and the token's `sub`, which keeps anonymous senders' keys apart. */
  key: string | undefined;
  sub: string | undefined;
  /** For how long the key may be used again, if its sender knows. */
  keySeconds?: number | undefined;
}

function submissionOf({ room }: Client, post: Post, destination: Destination): Submission {
  const { from, body, contentType, key, sub, keySeconds: seconds } = post;
  const isBatch = contentType === undefined;
  if (!isBatch) room.meter.parsed(body);
  const batch = isBatch
    ? body
    : batchOf(messageIn(body, contentType), room.limits.MAX_MESSAGE_BYTES);
  const names = [key, from, sub, destination.to];
  return {
    ...destination,
    from: { id: from },
    batch,
    key: key === undefined ? key : { names, seconds },
  };
}

/** The gaps and messages of a page as JSON, and the position that they lead to. */
function pageOf(
  steps: Step[],
  { reset, ...start }: Position & { reset: boolean },
  fieldsOf: (message: Message, step: Extract<Step, { type: "messages" }>) => object,
): { gaps: string[]; messages: string[]; reached: Position } {
  const page = {
    gaps: reset ? ['{"reason":"reset"}'] : [],
    messages: [] as string[],
    reached: start,
  };
  let size = 0;
  for (const step of steps) {
    const { first, last, life } = step;
    if (step.type !== "messages") {
      const reason = step.type === "expired" ? "expired" : "deleted";
      page.gaps.push(JSON.stringify({ reason, first, last }));
      page.reached = { life, seq: last };
      continue;
    }
    for (const message of messagesOf(step.bytes() as Bytes, first)) {
      const fields = {
        seq: message.seq,
        from: step.row.sender,
        user: step.row.user,
        ...fieldsOf(message, step),
      };
      const item = withData(fields, message);
      size += toUtf8(item).length + 1;
      if (size > PAGE_BYTES && page.messages.length) return page;
      page.messages.push(item);
      page.reached = { life, seq: message.seq };
    }
  }
  return page;
}

export const plain = {
  *send(client: Client, { to, ...post }: Post & { to: string }): Job<Answer> {
    yield* client.submit(submissionOf(client, post, { type: "mail", to }));
    return { status: 201, body: JSON.stringify({ from: post.from, to }) };
  },

  /** A page of what waits after `cursor`. Passing its own `cursor` next time acknowledges it. */
  *read({ room }: Client, { id, cursor }: { id: string; cursor: number }): Job<Answer> {
    // The smallest messages take less as JSON than they weigh.
    const { steps, reset } = yield* room.mailboxes.read(id, cursor, 1.5 * PAGE_BYTES);
    const { gaps, messages, reached } = pageOf(
      // Mail that has been acknowledged is no gap.
      steps.filter(({ type }) => type !== "removed"),
      { life: "", seq: reset ? 0 : cursor, reset },
      ({ label }) => ({ label: label.length ? new TextDecoder().decode(label) : undefined }),
    );
    return {
      status: 200,
      body: `{"gaps":[${gaps}],"messages":[${messages}],"cursor":${reached.seq}}`,
    };
  },

  *publish(client: Client, { feed, ...post }: Post & { feed: FeedName }): Job<Answer> {
    const entry = submissionOf(client, post, { type: "entry", to: feed });
    const { life, seq } = (yield* client.submit(entry)) as Position;
    return { status: 201, body: JSON.stringify({ seq, cursor: cursorOf(life, seq) }) };
  },

  readFeed({ room, rights }: Client, asked: Selection & { feed: FeedName; limit: number }): Answer {
    const { life, after, reset, steps, last } = room.feeds.subscriptions.read(
      rights,
      asked.feed,
      asked,
      asked.limit,
      PAGE_BYTES,
    );
    const { gaps, messages, reached } = pageOf(
      steps,
      { life, seq: after, reset },
      ({ seq }, step) => ({
        time: step.row.at,
        cursor: cursorOf(step.life, seq),
      }),
    );
    const rest = `"cursor":"${cursorOf(reached.life, reached.seq)}","more":${reached.seq < last}`;
    return { status: 200, body: `{"gaps":[${gaps}],"entries":[${messages}],${rest}}` };
  },

  /** An encoded value. It is put together from each `meta` as that is, since decoding all would take long. */
  *presence({ room }: Client, _: null): Job<Answer> {
    const [entries, blobs]: [string[], Bytes[]] = [[], []];
    let offset = 0;
    const moved = (leaf: unknown): string => {
      if (typeof leaf === "string") return `\0${leaf}`;
      const { length } = blobs[blobs.push(leaf as Bytes) - 1] as Bytes;
      offset += length;
      return `\0${offset - length}:${length}`;
    };
    for (const { id, user, meta, lastSeen, online } of room.joining.attendance()) {
      const fields = fromUtf8(encodeValue({ id, user, lastSeen, online }));
      const json = meta && jsonOf({ kind: KIND_VALUE, body: meta }, moved)?.replaceAll("\n", " ");
      entries.push(json ? `${fields.slice(0, -1)},"meta":${json}}` : fields);
      room.meter.json(fields.length + (meta?.length ?? 0) * 4);
      yield;
    }
    return {
      status: 200,
      body: concat([toUtf8(`[${entries}]${blobs.length ? "\n" : ""}`), ...blobs]),
    };
  },
};
