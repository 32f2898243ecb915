/** Signalbox's own protocol. */
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { type ClientFrame, type Hello, LEASE_MS, type ServerFrame } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { encodeValue } from "../../protocol/value.ts";
import { tooSlow, UNREAD_BYTES } from "../dismissals.ts";
import { errorPacket, report } from "../faults.ts";
import { type Batch, checkBatch } from "../room/batches.ts";
import type { Seated } from "../room/session.ts";
import { parsePacket } from "../schemas.ts";
import type { Dialect, Line } from "./dialect.ts";
import { bytesOf } from "./json.ts";

/** The hello, with its secret turned into an id. */
export type NativeParams = Omit<Hello, "secret"> & { id: string };

/** The runtime does not say how much a socket has queued, so the client echoes marks. */
export interface State {
  /** Bytes written since the last mark. */
  unmarked: number;
  /** The marks that have not come back. Their tags are random, so only reading reveals them. */
  marks: [tag: number, bytes: number][];
}

type NativeLine = Line<State>;
type SendFrame = Extract<ClientFrame, { type: "send" }>;

const MARK_BYTES = 256 * 1024;
/** Mail waits in storage while this much is unread. */
const WINDOW_BYTES = 2 << 20;
/** Hibernation forgets at most this much of `unmarked`. */
const SAVE_BYTES = 16 * 1024;

/** A broadcast hands every member the same event, which is then encoded only once. */
const packets = new WeakMap<ServerFrame, Bytes>();

const unread = ({ marks }: State): number => marks.reduce((sum, [, bytes]) => sum + bytes, 0);

function write(line: NativeLine, packet: Bytes): void {
  const { state } = line;
  if (unread(state) > UNREAD_BYTES) {
    // Live messages, unlike mail, cannot wait anywhere else.
    line.end(tooSlow());
    return;
  }
  line.write(packet);
  const before = state.unmarked;
  state.unmarked += packet.length;
  if (Math.floor(before / SAVE_BYTES) === Math.floor(state.unmarked / SAVE_BYTES)) return;
  if (state.unmarked >= MARK_BYTES) {
    const tag = crypto.getRandomValues(new Uint32Array(1))[0] as number;
    line.write(encodeValue([{ type: "mark", tag }]));
    state.marks.push([tag, state.unmarked]);
    state.unmarked = 0;
  }
  line.save();
}

/** A refused batch leaves the connection open, so that mail to other members keeps flowing. */
function send(line: NativeLine & Seated, frame: SendFrame): ServerFrame | undefined {
  const { room, seat } = line;
  const { to, n, prev } = frame;
  let batch: Batch | undefined;
  try {
    const recipient = checkName(to, "recipient");
    if (recipient !== to) throw new SignalboxError("bad_name", "The recipient must be in NFC");
    batch = checkBatch(frame.batch, room.limits.MAX_MESSAGE_BYTES);
    const stored = room.delivery.send(seat.id, to, batch, { client: seat.client, n, prev });
    return stored ? { type: "stored", to, n } : undefined;
  } catch (error) {
    if (!(error instanceof SignalboxError)) throw error;
    if (error.code === "mailbox_full") room.delivery.awaitSpace(line, to, batch?.charge);
    return { type: "refused", to, n, ...report(error, "native") };
  }
}

function handle(line: NativeLine & Seated, frame: ClientFrame): ServerFrame | undefined {
  const { room, seat, state } = line;
  switch (frame.type) {
    case "send":
      return send(line, frame);
    case "ack":
      room.delivery.acknowledge(seat.id, frame.ranges);
      return { type: "acked" };
    case "live": {
      const to = frame.to === undefined ? undefined : checkName(frame.to, "recipient");
      room.sendLive(line, to, checkBatch(frame.batch, room.limits.MAX_MESSAGE_BYTES));
      break;
    }
    case "mark":
      state.marks.splice(0, state.marks.findIndex(([tag]) => tag === frame.tag) + 1);
      line.save();
      room.delivery.pump(line);
      break;
    case "meta":
      room.setMeta(line, frame.meta);
      break;
    case "lease":
      seat.lease = frame.ms;
      line.save();
      break;
    case "sweep":
      room.presence.prompt(line, room.now());
      break;
    case "bye":
      line.hangUp();
      break;
  }
  return undefined;
}

export const native: Dialect<NativeParams, State> = {
  initial: () => ({ unmarked: 0, marks: [] }),

  open(line, { id, client, attempt = 0, meta, lease = LEASE_MS, transient, life, after }) {
    line.room.join(line, { id, client, attempt, meta, lease, transient }, { life, after });
  },

  receive(line, data) {
    const frames = parsePacket(bytesOf(data));
    // Frames that share a packet are cheap, but not free.
    const pause = line.spend(Math.floor(frames.length / 10));
    const replies: ServerFrame[] = pause ? [{ type: "slow", ms: pause }] : [];
    for (const frame of frames) {
      const reply = line.isOpen() && handle(line as NativeLine & Seated, frame);
      if (!reply) continue;
      replies.push(reply);
      // A later frame may free space, and word of that must not overtake the refusal.
      if (reply.type === "refused") write(line, encodeValue(replies.splice(0)));
    }
    if (replies.length) write(line, encodeValue(replies));
  },

  tell(line, event) {
    let packet = packets.get(event);
    if (!packet) {
      packet = encodeValue([event]);
      if (event.type !== "mail") packets.set(event, packet);
    }
    write(line, packet);
  },

  canTake: ({ state }) => unread(state) < WINDOW_BYTES,
  farewell: errorPacket,
  countsItsQueue: true,
};
