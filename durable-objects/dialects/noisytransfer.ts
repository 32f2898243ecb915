/** NoisyTransfer's mailbox protocol, over the native rooms with the ids "A" and "B". */
import * as v from "valibot";
import { HEADER_BYTES } from "../../protocol/batch.ts";
import { randomId } from "../../protocol/bytes.ts";
import { MESSAGE_CHARGE, type RoomEvent } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { batchOf } from "../rules/batches.ts";
import type { Seated } from "../rules/seat.ts";
import { checkWritable } from "../shared/faults.ts";
import { parseJson, parseObject, reviveBytes } from "../shared/json.ts";
import { count, parse } from "../shared/schemas.ts";
import type { MemberDialect, SessionOfMember } from "./dialect.ts";
import { jsonOf, messagesOf, withJsonField } from "./messages.ts";
import { type Flight, hasSpace } from "./window.ts";

export interface NoisyParams {
  side: "A" | "B";
  /** The URL has `sid`, so this is `mailboxTransport`, which starts with a hello. */
  mailbox: boolean;
}

export interface State {
  side: "A" | "B";
  /**
   * Added to every number. This client acknowledges nothing at or below its cursor, so when that
   * is from an earlier life of the room, the new mail is numbered on from it.
   */
  base: number;
  /** The last number and the size of what has gone out unacknowledged, oldest first. */
  flight: Flight;
  owesFull?: boolean;
}

type NoisySession = SessionOfMember<State>;

const LIVE_TYPES: unknown[] = ["offer", "answer", "ice", "sender_ready"];
/** Marks a payload that was not a string of JSON, so that it goes out as it came in. */
const KIND_VERBATIM = 0x80;

const helloFrame = v.object({ deliveredUpTo: v.nullish(count, 0) });
const deliveredFrame = v.object({ upTo: count });

const otherSide = ({ state }: NoisySession): string => (state.side === "A" ? "B" : "A");
const asBin = (data: string): object => ({ __bin__: true, data });
const revive = (value: unknown): unknown =>
  reviveBytes(value, (bin) => bin.__bin__ === true && bin.data);

/** It comes after the backlog, so while the window is full it is only owed. */
function announceFull(session: NoisySession): void {
  const full = session.room.holderOf(otherSide(session)) !== undefined;
  session.state.owesFull = full && session.room.delivery.hasUnsent(session as Seated);
  if (full && !session.state.owesFull) session.write('{"type":"room_full"}');
  session.save();
}

function join(session: NoisySession, cursor?: number): NoisySession & Seated {
  const { room, state } = session;
  const first = !session.seat;
  if (first) room.seating.join(session, { id: state.side, client: randomId(), attempt: 0 });
  const seated = session as NoisySession & Seated;
  if (cursor !== undefined && session.isOpen()) {
    state.base = room.delivery.startOnward(seated, cursor);
    room.delivery.pump(seated);
    session.save();
  }
  if (first) announceFull(session);
  return seated;
}

function store(
  session: NoisySession & Seated,
  { to, payload = null }: Record<string, unknown>,
): void {
  checkWritable(session);
  const parsed = typeof payload === "string" ? parseJson(payload) : undefined;
  const value = revive(parsed === undefined ? payload : parsed);
  const batch = batchOf(value, session.room.limits.MAX_MESSAGE_BYTES);
  if (parsed === undefined)
    batch.bytes[HEADER_BYTES - 2] = KIND_VERBATIM | (batch.bytes[HEADER_BYTES - 2] ?? 0);
  // This client cannot send again, so a refusal is thrown, which closes the socket with its reason.
  session.room.delivery.send(session.seat, checkName(to ?? otherSide(session), "recipient"), batch);
}

function deliver(
  session: NoisySession,
  { from, seq: first, batch }: Extract<RoomEvent, { type: "mail" }>,
): void {
  const { base, flight } = session.state;
  let last = 0;
  let bytes = batch.length;
  for (const message of messagesOf(batch, first)) {
    const json = jsonOf(message, asBin);
    if (json === undefined) continue;
    const payload = message.kind & KIND_VERBATIM ? json : JSON.stringify(json);
    last = message.seq;
    session.write(withJsonField({ type: "deliver", seq: base + last, from }, "payload", payload));
    bytes += MESSAGE_CHARGE;
  }
  if (last) flight.push([last, bytes]);
}

function isLiveFrame(json: string): boolean {
  try {
    return LIVE_TYPES.includes(parseObject(json).type);
  } catch {
    // A native member may say anything live, and this client takes only its own frames.
    return false;
  }
}

export const noisytransfer: MemberDialect<NoisyParams, State> = {
  serves: "members",
  initial: ({ side }) => ({ side, base: 0, flight: [] }),

  open(session, { mailbox }) {
    // After a drop, a dead `mailboxTransport` goes on opening sockets that never say anything.
    // They must not take the side from its successor.
    if (!mailbox) join(session);
  },

  onFrame(session, data) {
    const frame = parseObject(data);
    const { room, state } = session;
    if (frame.type === "hello") {
      const { deliveredUpTo } = parse(helloFrame, frame, "hello");
      if (session.seat?.sent === undefined) join(session, deliveredUpTo);
    } else if (frame.type === "send") {
      store(join(session), frame);
    } else if (frame.type === "delivered") {
      const upTo = parse(deliveredFrame, frame, "frame").upTo - state.base;
      const seated = join(session);
      room.delivery.acknowledge(state.side, [[1, Math.min(upTo, seated.seat.sent ?? 0)]]);
      state.flight = state.flight.filter(([seq]) => seq > upTo);
      session.save();
      room.delivery.pump(seated);
      if (state.owesFull) announceFull(session);
    } else if (LIVE_TYPES.includes(frame.type)) {
      room.sendLive(
        join(session),
        otherSide(session),
        batchOf(revive(frame), room.limits.MAX_MESSAGE_BYTES),
      );
    }
  },

  tell(session, event) {
    if (event.type === "mail") {
      deliver(session, event);
    } else if (event.type === "gap") {
      // The one frame of ours that reaches the application, because loss is never silent.
      const { base, side } = session.state;
      session.write(
        JSON.stringify({ type: "gap", first: base + event.first, last: base + event.last }),
      );
      session.room.delivery.acknowledge(side, [[event.first, event.last]]);
    } else if (event.type === "here" && event.id === otherSide(session)) {
      // A native member's change of `meta` is not an arrival.
      if (!event.update) announceFull(session);
    } else if (event.type === "live" && event.from === otherSide(session)) {
      for (const message of messagesOf(event.batch, 0)) {
        const json = jsonOf(message, asBin);
        if (json !== undefined && isLiveFrame(json)) session.write(json);
      }
    }
  },

  hasWindow: ({ state }) => hasSpace(state.flight),
};
