/** Mail and presence as plain JSON, for curl and anything else that keeps no session. */
import { type Bytes, fromUtf8, toUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { batchOf } from "../rules/batches.ts";
import type { Mail } from "../rules/mailboxes.ts";
import { jsonFault, parseJson } from "../shared/json.ts";
import type { Answer, MemberRoom } from "./dialect.ts";
import { jsonOf, messagesOf, withJsonField } from "./messages.ts";

const PAGE_BYTES = 1 << 20;

export interface Post {
  from: string;
  to: string;
  body: Bytes;
  contentType: string;
}

function messageIn({ body, contentType }: Post): unknown {
  const type = contentType.toLowerCase();
  if (type.startsWith("application/octet-stream")) return body;
  const refuse = (cause: string): never => {
    const remedy =
      "Send UTF-8 text, JSON as application/json, or bytes as application/octet-stream";
    throw new SignalboxError("bad_value", `${cause}. ${remedy}`);
  };
  let text: string;
  try {
    text = fromUtf8(body).replace(/^\uFEFF/, "");
  } catch {
    return refuse("The body is not UTF-8");
  }
  if (!type.includes("json")) return text;
  const value = parseJson(text);
  return value === undefined ? refuse(jsonFault(text)) : value;
}

/** Each gap and message as JSON, with the cursor that it leads to. */
function* itemsOf(mail: Iterable<Mail>): Iterable<["gaps" | "messages", string, number]> {
  for (const item of mail) {
    if (item.type === "gap") {
      const { first, last } = item;
      yield ["gaps", JSON.stringify({ reason: "expired", first, last }), last];
      continue;
    }
    for (const message of messagesOf(item.batch, item.seq)) {
      const { seq } = message;
      const label = message.label.length ? new TextDecoder().decode(message.label) : undefined;
      const data = jsonOf(message, ($base64) => ({ $base64 }));
      const [name, json] = data === undefined ? ["error", '"bad_value"'] : ["data", data];
      yield ["messages", withJsonField({ seq, from: item.from, label }, name, json), seq];
    }
  }
}

export const plain = {
  send(room: MemberRoom, post: Post): Answer {
    const { from, to } = post;
    room.delivery.send(from, to, batchOf(messageIn(post), room.limits.MAX_MESSAGE_BYTES));
    return { status: 201, body: JSON.stringify({ from, to }) };
  },

  /** A page of what waits after `cursor`. Passing its own `cursor` next time acknowledges it. */
  read(room: MemberRoom, asked: { id: string; cursor: number }): Answer {
    const { mail, reset } = room.delivery.read(asked.id, asked.cursor);
    const page = { gaps: reset ? ['{"reason":"reset"}'] : [], messages: [] as string[] };
    let cursor = reset ? 0 : asked.cursor;
    let size = 0;
    for (const [list, json, reached] of itemsOf(mail)) {
      size += toUtf8(json).length + 1;
      if (size > PAGE_BYTES && page.messages.length) break;
      page[list].push(json);
      cursor = reached;
    }
    const body = `{"gaps":[${page.gaps}],"messages":[${page.messages}],"cursor":${cursor}}`;
    return { status: 200, body };
  },

  presence(room: MemberRoom, _: null): Answer {
    // Each `meta` is decoded as it is written, so that no more than one is in memory.
    const entries = room.attendance().map(({ meta, ...entry }) => ({
      id: entry.id,
      meta: meta && { toJSON: () => decodeValue(meta) },
      lastSeen: entry.lastSeen,
      online: entry.online,
    }));
    return { status: 200, body: encodeValue(entries) };
  },
};
