/** What a native client asks beside its session. */
import type { Bytes } from "../../../protocol/bytes.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import type { Answer, Client } from "../../connection/dialect.ts";
import type { Job } from "../../log/meter.ts";
import type { Rights } from "../../room/participant.ts";
import { parsePacket } from "../../shared/schemas.ts";
import { type NativeParams, store } from "./sessions.ts";

export type Asked = { params: NativeParams } & Rights;

export const nativeRequests = {
  /** The Worker has checked a fresh token, so the session lasts as long as that. */
  renew({ room }: Client, { params, expires, readOnly }: Asked): Answer {
    const holder = room.presence.online.get(params.id);
    if (holder?.member.client === params.client && holder.isOpen()) {
      const sameRights = holder.member.user === params.user && holder.rights.readOnly === readOnly;
      holder.rights.expires = expires;
      if (sameRights) holder.save();
      else
        holder.end(new SignalboxError("session_lost", "The new token has other rights. Reconnect"));
    }
    return { status: 200, body: JSON.stringify({ expiresIn: expires && expires - room.now() }) };
  },

  /** The mail of a page that is closing, and so will hear no answer. */
  *last(client: Client, { params, packet }: Asked & { packet: Bytes }): Job<Answer> {
    const member = client.room.presence.online.get(params.id)?.member;
    // A page that has come back may have numbered the same mail anew.
    const superseded = member?.client === params.client && member.attempt > (params.attempt ?? 0);
    for (const frame of superseded ? [] : parsePacket(packet)) {
      if (frame.type === "send" || frame.type === "publish") store(client, params, frame);
      yield;
    }
    return { status: 200, body: "{}" };
  },
};
