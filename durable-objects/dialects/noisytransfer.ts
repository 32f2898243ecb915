/** NoisyTransfer's mailbox protocol, over the native rooms with the ids "A" and "B". */
import * as v from "valibot";
import { HEADER_BYTES } from "../../protocol/batch.ts";
import { randomId } from "../../protocol/bytes.ts";
import { MESSAGE_CHARGE, type RoomEvent } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { batchOf, messagesOf } from "../room/batches.ts";
import type { Seated } from "../room/session.ts";
import { count, parse } from "../schemas.ts";
import type { Dialect, Line } from "./dialect.ts";
import { isRecord, parseJson, parseObject, reviveBytes, stringifyBytes } from "./json.ts";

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
  flight: [seq: number, bytes: number][];
  owesFull?: boolean;
}

type NoisyLine = Line<State>;

const WINDOW_BYTES = 2 << 20;
const WINDOW_BATCHES = 128;
const LIVE_TYPES: unknown[] = ["offer", "answer", "ice", "sender_ready"];
/** Marks a payload that was not a string of JSON, so that it goes out as it came in. */
const KIND_VERBATIM = 0x80;

const helloFrame = v.object({ deliveredUpTo: v.nullish(count, 0) });
const deliveredFrame = v.object({ upTo: count });

const otherSide = ({ state }: NoisyLine): string => (state.side === "A" ? "B" : "A");
const stringify = (value: unknown): string =>
  stringifyBytes(value, (data) => ({ __bin__: true, data }));
const revive = (value: unknown): unknown =>
  reviveBytes(value, (bin) => bin.__bin__ === true && bin.data);

/** It comes after the backlog, so while the window is full it is only owed. */
function announceFull(line: NoisyLine): void {
  const full = line.room.presence.sessions.has(otherSide(line));
  line.state.owesFull = full && !line.canTake();
  if (full && !line.state.owesFull) line.write('{"type":"room_full"}');
  line.save();
}

function join(line: NoisyLine, cursor?: number): NoisyLine & Seated {
  const { room, state } = line;
  const first = !line.seat;
  if (first) room.join(line, { id: state.side, client: randomId(), attempt: 0 });
  const seated = line as NoisyLine & Seated;
  if (cursor !== undefined && line.isOpen()) {
    state.base = room.rebase(seated, cursor);
    room.delivery.pump(seated);
    line.save();
  }
  if (first) announceFull(line);
  return seated;
}

function store(line: NoisyLine & Seated, { to, payload = null }: Record<string, unknown>): void {
  const parsed = typeof payload === "string" ? parseJson(payload) : undefined;
  const value = revive(parsed === undefined ? payload : parsed);
  const batch = batchOf(value, line.room.limits.MAX_MESSAGE_BYTES);
  if (parsed === undefined)
    batch.bytes[HEADER_BYTES - 2] = KIND_VERBATIM | (batch.bytes[HEADER_BYTES - 2] ?? 0);
  // This client cannot send again, so a refusal is thrown, which closes the socket with its reason.
  line.room.delivery.send(line.seat.id, checkName(to ?? otherSide(line), "recipient"), batch);
}

function deliver(
  line: NoisyLine,
  { from, seq: first, batch }: Extract<RoomEvent, { type: "mail" }>,
): void {
  const { base, flight } = line.state;
  const messages = messagesOf(batch, first).filter(({ data }) => data !== undefined);
  for (const { seq, kind, data } of messages) {
    const payload = kind & KIND_VERBATIM ? data : stringify(data);
    line.write(stringify({ type: "deliver", seq: base + seq, from, payload }));
  }
  const last = messages.at(-1);
  if (last) flight.push([last.seq, batch.length + messages.length * MESSAGE_CHARGE]);
}

export const noisytransfer: Dialect<NoisyParams, State> = {
  initial: ({ side }) => ({ side, base: 0, flight: [] }),

  open(line, { mailbox }) {
    // After a drop, a dead `mailboxTransport` goes on opening sockets that never say anything.
    // They must not take the side from its successor.
    if (!mailbox) join(line);
  },

  receive(line, data) {
    const frame = parseObject(data);
    const { room, state } = line;
    if (frame.type === "hello") {
      const { deliveredUpTo } = parse(helloFrame, frame, "hello");
      if (line.seat?.sent === undefined) join(line, deliveredUpTo);
    } else if (frame.type === "send") {
      store(join(line), frame);
    } else if (frame.type === "delivered") {
      const upTo = parse(deliveredFrame, frame, "frame").upTo - state.base;
      const seated = join(line);
      room.delivery.acknowledge(state.side, [[1, Math.min(upTo, seated.seat.sent ?? 0)]]);
      state.flight = state.flight.filter(([seq]) => seq > upTo);
      line.save();
      room.delivery.pump(seated);
      if (state.owesFull) announceFull(line);
    } else if (LIVE_TYPES.includes(frame.type)) {
      room.sendLive(
        join(line),
        otherSide(line),
        batchOf(revive(frame), room.limits.MAX_MESSAGE_BYTES),
      );
    }
  },

  tell(line, event) {
    if (event.type === "mail") {
      deliver(line, event);
    } else if (event.type === "gap") {
      // The one frame of ours that reaches the application, because loss is never silent.
      const { base, side } = line.state;
      line.write(stringify({ type: "gap", first: base + event.first, last: base + event.last }));
      line.room.delivery.acknowledge(side, [[event.first, event.last]]);
    } else if (event.type === "here" && event.id === otherSide(line)) {
      // A native member's change of `meta` is not an arrival.
      if (!event.update) announceFull(line);
    } else if (event.type === "live" && event.from === otherSide(line)) {
      for (const { data } of messagesOf(event.batch, 0)) {
        if (isRecord(data) && LIVE_TYPES.includes(data.type)) line.write(stringify(data));
      }
    }
  },

  canTake: ({ state: { flight } }) =>
    flight.length < WINDOW_BATCHES &&
    flight.reduce((sum, [, bytes]) => sum + bytes, 0) < WINDOW_BYTES,
};
