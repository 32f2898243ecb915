/** Mail as plain JSON, for curl and anything else that keeps no session. */
import { messagesOf } from "../room/batches.ts";
import type { RoomRules } from "../room/rules.ts";
import { stringifyBytes } from "./json.ts";

const PAGE_BYTES = 1 << 20;

/** The JSON text of what waits after `cursor`. Passing its `cursor` next time acknowledges it. */
export function readMail(room: RoomRules, id: string, given: number): string {
  const { mail, reset } = room.read(id, given, PAGE_BYTES);
  const gaps: unknown[] = reset ? [{ reason: "reset" }] : [];
  const messages: unknown[] = [];
  let cursor = reset ? 0 : given;

  for (const item of mail) {
    if (item.type === "gap") {
      gaps.push({ reason: "expired", first: item.first, last: item.last });
      cursor = item.last;
      continue;
    }
    for (const { seq, label, data } of messagesOf(item.batch, item.seq)) {
      const name = label.length ? new TextDecoder().decode(label) : undefined;
      const content = data === undefined ? { error: "bad_value" } : { data };
      messages.push({ seq, from: item.from, label: name, ...content });
      cursor = seq;
    }
  }
  return stringifyBytes({ gaps, messages, cursor }, ($base64) => ({ $base64 }));
}
