/** Signalbox's own protocol. */
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { type ClientFrame, type Hello, LEASE_MS, type ServerFrame } from "../../protocol/frames.ts";
import { checkName } from "../../protocol/names.ts";
import { encodeValue } from "../../protocol/value.ts";
import { checkBatch } from "../rules/batches.ts";
import type { Seated } from "../rules/seat.ts";
import { errorPacket, report, tooSlow } from "../shared/faults.ts";
import { bytesOf } from "../shared/json.ts";
import { parsePacket } from "../shared/schemas.ts";
import type { MemberDialect, SessionOfMember } from "./dialect.ts";
import { type Flight, hasSpace, inFlight } from "./window.ts";

/** The hello, with its secret turned into an id. */
export type NativeParams = Omit<Hello, "secret"> & { id: string };

/** Acknowledgements wait for handlers, so the client shows how far it has read by echoing marks. */
export interface State {
  /** Bytes written since the last mark. */
  unmarked: number;
  /** The marks that have not come back. Their tags are random, so only reading reveals them. */
  marks: Flight;
}

type NativeSession = SessionOfMember<State>;
type SendFrame = Extract<ClientFrame, { type: "send" }>;

const MARK_BYTES = 256 * 1024;
/** Live messages wait for no window, so a reader that is this far behind is disconnected. */
const MAX_UNECHOED_BYTES = 16 << 20;
/** Hibernation forgets at most this much of `unmarked`. */
const SAVE_BYTES = 16 * 1024;

/** A broadcast hands every member the same event, which is then encoded only once. */
const packets = new WeakMap<ServerFrame, Bytes>();

function write(session: NativeSession, packet: Bytes): void {
  const { state } = session;
  if (inFlight(state.marks) > MAX_UNECHOED_BYTES) {
    session.end(tooSlow());
    return;
  }
  session.write(packet);
  const before = state.unmarked;
  state.unmarked += packet.length;
  if (Math.floor(before / SAVE_BYTES) === Math.floor(state.unmarked / SAVE_BYTES)) return;
  if (state.unmarked >= MARK_BYTES) {
    const tag = crypto.getRandomValues(new Uint32Array(1))[0] as number;
    session.write(encodeValue([{ type: "mark", tag }]));
    state.marks.push([tag, state.unmarked]);
    state.unmarked = 0;
  }
  session.save();
}

/** A refused batch leaves the session open, so that mail to other members keeps flowing. */
function send(session: NativeSession & Seated, frame: SendFrame): ServerFrame | undefined {
  const { room, seat } = session;
  const { to, n, prev } = frame;
  try {
    const recipient = checkName(to, "recipient");
    if (recipient !== to) throw new SignalboxError("bad_name", "The recipient must be in NFC");
    const batch = checkBatch(frame.batch, room.limits.MAX_MESSAGE_BYTES);
    const stored = room.delivery.send(seat.id, to, batch, { client: seat.client, n, prev });
    return stored ? { type: "stored", to, n } : undefined;
  } catch (error) {
    if (!(error instanceof SignalboxError)) throw error;
    return { type: "refused", to, n, ...report(error, "native") };
  }
}

function handle(session: NativeSession & Seated, frame: ClientFrame): ServerFrame | undefined {
  const { room, seat, state } = session;
  switch (frame.type) {
    case "send":
      return send(session, frame);
    case "ack":
      room.delivery.acknowledge(seat.id, frame.ranges);
      return { type: "acked" };
    case "live": {
      const to = frame.to === undefined ? undefined : checkName(frame.to, "recipient");
      room.sendLive(session, to, checkBatch(frame.batch, room.limits.MAX_MESSAGE_BYTES));
      break;
    }
    case "mark":
      state.marks.splice(0, state.marks.findIndex(([tag]) => tag === frame.tag) + 1);
      session.save();
      room.delivery.pump(session);
      break;
    case "meta":
      room.seating.setMeta(session, frame.meta);
      break;
    case "lease":
      seat.lease = frame.ms;
      session.save();
      break;
    case "sweep":
      room.promptSweep(session);
      break;
    case "bye":
      session.hangUp();
      break;
  }
  return undefined;
}

export const native: MemberDialect<NativeParams, State> = {
  serves: "members",
  initial: () => ({ unmarked: 0, marks: [] }),

  open(session, { attempt = 0, lease = LEASE_MS, life, after = 0, transient, ...claim }) {
    const cursor = { life, after, transient };
    session.room.seating.join(session, { ...claim, attempt, lease, cursor });
  },

  onFrame(session, data) {
    const frames = parsePacket(bytesOf(data));
    // Frames that share a packet are cheap, but not free.
    const pause = session.spend(Math.floor(frames.length / 10));
    const replies: ServerFrame[] = pause ? [{ type: "slow", ms: pause }] : [];
    for (const frame of frames) {
      const reply = session.isOpen() && handle(session as NativeSession & Seated, frame);
      if (!reply) continue;
      replies.push(reply);
      // A later frame may free space, and word of that must not overtake the refusal.
      if (reply.type === "refused") write(session, encodeValue(replies.splice(0)));
    }
    if (replies.length) write(session, encodeValue(replies));
  },

  tell(session, event) {
    let packet = packets.get(event);
    if (!packet) {
      packet = encodeValue([event]);
      if (event.type !== "mail") packets.set(event, packet);
    }
    write(session, packet);
  },

  hasWindow: ({ state }) => hasSpace(state.marks),
  farewell: errorPacket,
};
