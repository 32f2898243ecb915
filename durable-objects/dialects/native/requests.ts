/** What a native client asks beside its session. */
import type { Bytes } from "../../../protocol/bytes.ts";
import { parsePacket } from "../../shared/schemas.ts";
import type { Answer, MemberRoom } from "../dialect.ts";
import { type NativeParams, store } from "./sessions.ts";

export const nativeRequests = {
  /** The Worker has checked a fresh token, so the session lasts as long as that. */
  renew(room: MemberRoom, asked: { params: NativeParams; expires?: number | undefined }): Answer {
    const { params, expires } = asked;
    const holder = room.holderOf(params.id);
    if (holder?.seat.client === params.client) holder.renew(expires);
    return { status: 200, body: JSON.stringify({ expiresIn: expires && expires - room.now() }) };
  },

  /** The mail of a page that is closing, and so will hear no answer. */
  last(room: MemberRoom, { params, packet }: { params: NativeParams; packet: Bytes }): Answer {
    const seat = room.holderOf(params.id)?.seat;
    // A page that has come back may have numbered the same mail anew.
    const superseded = seat?.client === params.client && seat.attempt > (params.attempt ?? 0);
    for (const frame of superseded ? [] : parsePacket(packet)) {
      if (frame.type === "send") store(room, params, frame);
    }
    return { status: 200, body: "{}" };
  },
};
