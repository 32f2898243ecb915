/** What a native client asks beside its session. */
import type { Bytes } from "../../../protocol/bytes.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import { parsePacket } from "../../shared/schemas.ts";
import type { Answer, MemberRoom } from "../dialect.ts";
import type { NativeParams } from "./sessions.ts";
import { store } from "./storing.ts";

export interface Asked {
  params: NativeParams;
  expires?: number | undefined;
  readOnly?: boolean | undefined;
}

export const nativeRequests = {
  /** The Worker has checked a fresh token, so the session lasts as long as that. */
  renew(room: MemberRoom, { params, expires, readOnly }: Asked): Answer {
    const holder = room.holderOf(params.id);
    if (holder?.seat.client === params.client) {
      const sameRights = holder.seat.user === params.user && holder.readOnly === readOnly;
      if (sameRights) holder.renew(expires);
      else
        holder.end(new SignalboxError("session_lost", "The new token has other rights. Reconnect"));
    }
    return { status: 200, body: JSON.stringify({ expiresIn: expires && expires - room.now() }) };
  },

  /** The mail of a page that is closing, and so will hear no answer. */
  last(room: MemberRoom, { params, packet, ...terms }: Asked & { packet: Bytes }): Answer {
    const seat = room.holderOf(params.id)?.seat;
    // A page that has come back may have numbered the same mail anew.
    const superseded = seat?.client === params.client && seat.attempt > (params.attempt ?? 0);
    for (const frame of superseded ? [] : parsePacket(packet)) {
      if (frame.type === "send" || frame.type === "publish") store(room, params, terms, frame);
    }
    return { status: 200, body: "{}" };
  },
};
