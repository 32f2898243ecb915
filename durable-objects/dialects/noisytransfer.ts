/** NoisyTransfer's mailbox protocol, over the native rooms with the ids "A" and "B". */
import * as v from "valibot";
import { HEADER_BYTES } from "../../protocol/batch.ts";
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import { checkName } from "../../protocol/names.ts";
import { FixedWindow } from "../../protocol/window.ts";
import type { MemberDialect, SessionOf } from "../connection/dialect.ts";
import { batchOf } from "../log/batches.ts";
import { jsonOf, messagesOf, withBase64, withJsonField } from "../log/messages.ts";
import type { Job } from "../log/meter.ts";
import type { Step } from "../log/reading.ts";
import { mailReaderOf } from "../room/mailboxes.ts";
import type { Member } from "../room/participant.ts";
import { parseJson, parseObject, reviveBytes } from "../shared/json.ts";
import { count, parse } from "../shared/schemas.ts";

export interface NoisyParams {
  side: "A" | "B";
  /** The URL has `sid`, so this is `mailboxTransport`, which starts with a hello. */
  mailbox: boolean;
}

export interface State {
  side: "A" | "B";
  /**
   * Added to every number. This client acknowledges nothing at or below its cursor, so when that
   * is from an earlier epoch of the room, the new mail is numbered on from it.
   */
  base: number;
  owesFull?: boolean;
}

type NoisySession = SessionOf<State>;

const LIVE_TYPES: unknown[] = ["offer", "answer", "ice", "sender_ready"];
/** Marks a payload that was not a string of JSON, so that it goes out as it came in. */
const KIND_VERBATIM = 0x80;

/** Of one batch. Signaling has a few dozen. */
const MAX_LIVE_MESSAGES = 4096;

const helloFrame = v.object({ deliveredUpTo: v.nullish(count, 0) });
const deliveredFrame = v.object({ upTo: count });

const otherSide = ({ state }: NoisySession): string => (state.side === "A" ? "B" : "A");
const asBin = withBase64((data) => ({ __bin__: true, data }));
const revive = (value: unknown): unknown =>
  reviveBytes(value, (bin) => bin.__bin__ === true && bin.data);

/** It comes after the backlog, so while some of that waits it is only owed. */
function announceFull(session: NoisySession): void {
  const full = session.room.presence.online.has(otherSide(session));
  session.state.owesFull = full && mailReaderOf(session)?.position !== undefined;
  if (full && !session.state.owesFull) session.write('{"type":"room_full"}');
  session.save();
}

/** With a cursor, its mail follows. */
function* join(session: NoisySession, cursor?: number): Job<NoisySession & Member> {
  const { room, state } = session;
  const first = !session.member;
  // The mail that its earlier socket has sent goes first, and would be lost with that.
  const earlier = first && room.presence.online.get(state.side)?.handled();
  if (earlier) yield earlier;
  if (first) room.joining.join(session, { id: state.side, client: randomId(), attempt: 0 });
  const member = session as NoisySession & Member;
  if (cursor !== undefined && session.isOpen()) {
    const { base, handled } = room.mailboxes.followRebased(member, cursor);
    state.base = base;
    yield* room.mailboxes.acknowledge(state.side, [[1, handled]]);
    yield* session.catchUp();
  }
  if (first) announceFull(session);
  return member;
}

function* store(
  session: NoisySession & Member,
  { to, payload = null }: Record<string, unknown>,
): Job {
  const parsed = typeof payload === "string" ? parseJson(payload) : undefined;
  const value = revive(parsed === undefined ? payload : parsed);
  const batch = batchOf(value, session.room.limits.MAX_MESSAGE_BYTES);
  if (parsed === undefined)
    batch[HEADER_BYTES - 2] = KIND_VERBATIM | (batch[HEADER_BYTES - 2] ?? 0);
  // This client cannot send again, so a refusal is thrown, which closes the socket with its reason.
  const recipient = checkName(to ?? otherSide(session), "recipient");
  yield* session.submit({ type: "mail", from: session.member, to: recipient, batch });
}

function deliver(session: NoisySession, step: Step): void {
  const { base, side } = session.state;
  if (step.type === "expired") {
    // The one frame of ours that reaches the application, because loss is never silent.
    session.write(
      JSON.stringify({ type: "gap", first: base + step.first, last: base + step.last }),
    );
    session.later(session.room.mailboxes.acknowledge(side, [[step.first, step.last]]));
  }
  if (step.type !== "messages") return;
  let last = 0;
  session.room.meter.json(step.size);
  for (const message of messagesOf(step.bytes() as Bytes, step.first)) {
    const json = jsonOf(message, asBin);
    if (json === undefined) continue;
    const payload = message.kind & KIND_VERBATIM ? json : JSON.stringify(json);
    const fields = { type: "deliver", seq: base + message.seq, from: step.row.sender };
    const data = withJsonField(fields, "payload", payload);
    session.send({ data, kind: "stored" });
    session.queue.flow?.window.sent(data.length);
    last = message.seq;
  }
  // Its `delivered` is the echo.
  if (last) session.queue.flow?.window.probe(last);
  session.save();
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
  cannotRepeat: true,
  initial: ({ side }) => ({ side, base: 0 }),
  flow: (_, now) => ({ window: new FixedWindow(now) }),

  *open(session, { mailbox }) {
    // After a drop, a dead `mailboxTransport` goes on opening sockets that never say anything.
    // They must not take the side from its successor.
    if (!mailbox) yield* join(session);
  },

  *onFrame(session, data) {
    const frame = parseObject(data);
    const { room, state } = session;
    if (frame.type === "hello") {
      const { deliveredUpTo } = parse(helloFrame, frame, "hello");
      if (!mailReaderOf(session)) yield* join(session, deliveredUpTo);
    } else if (frame.type === "send") {
      yield* store(yield* join(session), frame);
    } else if (frame.type === "delivered") {
      const upTo = parse(deliveredFrame, frame, "frame").upTo - state.base;
      const reader = mailReaderOf(yield* join(session));
      // It cannot have had what has not gone out.
      yield* room.mailboxes.acknowledge(state.side, [
        [1, reader ? Math.min(upTo, reader.position ?? upTo) : 0],
      ]);
      session.queue.confirm(upTo);
      yield* session.catchUp();
      if (state.owesFull) announceFull(session);
    } else if (LIVE_TYPES.includes(frame.type)) {
      const { member: from } = yield* join(session);
      const batch = batchOf(revive(frame), room.limits.MAX_MESSAGE_BYTES);
      yield* session.submit({ type: "live", from, to: otherSide(session), batch });
    }
  },

  deliver(session, _reader, steps) {
    for (const step of steps) deliver(session, step);
  },

  tell(session, events) {
    for (const event of events) {
      // A native member's change of `meta` is not an arrival.
      if (event.type === "here" && event.id === otherSide(session) && !event.update) {
        announceFull(session);
      } else if (event.type === "live" && event.from === otherSide(session)) {
        for (const message of messagesOf(event.batch, 0)) {
          if (message.seq >= MAX_LIVE_MESSAGES) break;
          session.room.meter.json(256 + message.body.length);
          const json = jsonOf(message, asBin);
          if (json !== undefined && isLiveFrame(json)) session.write(json);
        }
      }
    }
  },
};
