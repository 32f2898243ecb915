/** What a native client asks beside its session. */
import type { Bytes } from "../../../protocol/bytes.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import type { Renewal, ServerFrame } from "../../../protocol/frames.ts";
import { encodeValue } from "../../../protocol/value.ts";
import type { Answer, Client } from "../../connection/dialect.ts";
import type { Job } from "../../log/meter.ts";
import type { Rights } from "../../shared/rights.ts";
import { parsePacket } from "../../shared/schemas.ts";
import { type NativeParams, store } from "./sessions.ts";

export type Asked = { params: NativeParams } & Rights;

export const nativeRequests = {
  /** The Worker has checked another token, whose rights and time the session has from now on. */
  renew({ room, rights }: Client, { params }: Asked): Answer {
    const { expires, readOnly } = rights;
    const holder = room.presence.online.get(params.id);
    if (holder?.member.client === params.client && holder.isOpen()) {
      // Version 0.2, which names its attempt here, learns of other rights only from a welcome.
      const needsWelcome = params.attempt !== undefined && holder.rights.readOnly !== readOnly;
      if (holder.member.user === params.user && !needsWelcome)
        room.joining.setRights(holder, rights);
      else
        holder.end(new SignalboxError("session_lost", "The new token has other rights. Reconnect"));
    }
    const renewal: Renewal = { expiresIn: expires && expires - room.now(), readOnly };
    return { status: 200, body: JSON.stringify(renewal) };
  },

  /** What a page that is gone has left unstored, from a later page. */
  *resend(client: Client, { params, packet }: Asked & { packet: Bytes }): Job<Answer> {
    const replies: ServerFrame[] = [];
    for (const frame of parsePacket(packet)) {
      if (frame.type === "send" || frame.type === "publish")
        replies.push(yield* store(client, params, frame, false));
      yield;
    }
    return { status: 200, body: encodeValue(replies) };
  },

  /** The mail of a page that is closing, and so will hear no answer. */
  *last(client: Client, { params, packet }: Asked & { packet: Bytes }): Job<Answer> {
    const { online } = client.room.presence;
    // A page that has come back may have numbered the same mail anew.
    function isSuperseded(): boolean {
      const member = online.get(params.id)?.member;
      return member?.client === params.client && member.attempt > (params.attempt ?? 0);
    }
    for (const frame of parsePacket(packet)) {
      if (frame.type !== "send" && frame.type !== "publish") continue;
      const job = store(client, params, frame);
      for (let isDone = false; !isDone && !isSuperseded(); ) {
        const step = job.next();
        isDone = !!step.done;
        yield step.done ? undefined : step.value;
      }
    }
    return { status: 200, body: "{}" };
  },
};
