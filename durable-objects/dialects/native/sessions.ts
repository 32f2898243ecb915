/** Signalbox's own protocol. */
import type { Bytes } from "../../../protocol/bytes.ts";
import { readOnlyToken } from "../../../protocol/errors.ts";
import { checkFeedName } from "../../../protocol/feeds.ts";
import { costOfFrames } from "../../../protocol/frame-budget.ts";
import {
  type ClientFrame,
  FEATURES,
  type Hello,
  isLinkFrame,
  LEASE_MS,
  type ServerFrame,
  type Welcome,
} from "../../../protocol/frames.ts";
import { checkName } from "../../../protocol/names.ts";
import { encodeValue } from "../../../protocol/value.ts";
import { checkBatch } from "../../rules/batches.ts";
import type { Seated } from "../../rules/seat.ts";
import { errorPacket, refusalOf, tooSlow } from "../../shared/faults.ts";
import { bytesOf } from "../../shared/json.ts";
import { parsePacket } from "../../shared/schemas.ts";
import type { MemberDialect, MemberRoom, SessionOfMember } from "../dialect.ts";
import { type Flight, hasSpace, inFlight } from "../window.ts";
import { Bulletin } from "./bulletin.ts";
import { PacedLink } from "./link.ts";
import { store } from "./storing.ts";

/** The hello, with its secret turned into an id. */
export type NativeParams = Omit<Hello, "secret"> & { id: string };

/** Acknowledgements wait for handlers, so the client shows how far it has read by echoing marks. */
export interface State {
  /** Bytes written since the last mark. */
  unmarked: number;
  /** The marks that have not come back. Their tags are random, so only reading reveals them. */
  marks: Flight;
  /** The client takes parts, and echoes probes. */
  paced?: boolean | undefined;
}

type NativeSession = SessionOfMember<State>;

const MARK_BYTES = 256 * 1024;
/** Live messages wait for no window, so a reader that is this far behind is disconnected. */
const MAX_UNECHOED_BYTES = 16 << 20;
/** Hibernation forgets at most this much of `unmarked`. */
const SAVE_BYTES = 16 * 1024;

/** A broadcast hands every member the same event, which is then encoded only once. */
const packets = new WeakMap<ServerFrame, Bytes>();
const links = new WeakMap<NativeSession, PacedLink>();
const bulletins = new WeakMap<MemberRoom, Bulletin<NativeSession>>();

function bulletinOf({ room }: NativeSession): Bulletin<NativeSession> {
  const bulletin = bulletins.get(room) ?? new Bulletin(write);
  bulletins.set(room, bulletin);
  return bulletin;
}

function linkOf(session: NativeSession): PacedLink {
  const link = links.get(session) ?? new PacedLink(session);
  links.set(session, link);
  return link;
}

function write(session: NativeSession, frames: ServerFrame[], packet = encodeValue(frames)): void {
  const { state } = session;
  if (inFlight(state.marks) > MAX_UNECHOED_BYTES) {
    session.end(tooSlow());
    return;
  }
  if (state.paced) linkOf(session).send(packet, frames);
  else session.write(packet);
  const before = state.unmarked;
  state.unmarked += packet.length;
  if (Math.floor(before / SAVE_BYTES) === Math.floor(state.unmarked / SAVE_BYTES)) return;
  if (state.unmarked >= MARK_BYTES) {
    const tag = crypto.getRandomValues(new Uint32Array(1))[0] as number;
    const bytes = state.unmarked;
    state.unmarked = 0;
    write(session, [{ type: "mark", tag }]);
    state.marks.push([tag, bytes]);
  }
  session.save();
}

function handle(session: NativeSession & Seated, frame: ClientFrame): ServerFrame | undefined {
  const { room, seat, state } = session;
  switch (frame.type) {
    case "send":
    case "publish":
      return store(room, seat, session, frame);
    case "subscribe":
      try {
        room.feeds.subscriptions.add(session, frame.tag, checkFeedName(frame.feed), frame);
        break;
      } catch (error) {
        return { type: "unsubscribed", tag: frame.tag, ...refusalOf(error, "native") };
      }
    case "unsubscribe":
      room.feeds.subscriptions.remove(session, frame.tag);
      break;
    case "ack":
      room.delivery.acknowledge(seat.id, frame.ranges);
      return { type: "acked" };
    case "live": {
      const to = frame.to === undefined ? undefined : checkName(frame.to, "recipient");
      if (session.readOnly) {
        return { type: "refused", to: to ?? "", n: 0, ...refusalOf(readOnlyToken(), "native") };
      }
      room.sendLive(session, to, checkBatch(frame.batch, room.limits.MAX_MESSAGE_BYTES));
      break;
    }
    case "mark":
      state.marks.splice(0, state.marks.findIndex(([tag]) => tag === frame.tag) + 1);
      session.save();
      room.pump(session);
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
    case "sync":
      room.delivery.sync(session, frame.tag);
      break;
    case "bye":
      session.hangUp();
      break;
    default: {
      const whole = linkOf(session).take(frame);
      if (whole)
        handleAll(
          session,
          parsePacket(whole).filter((each) => !isLinkFrame(each)),
          1,
        );
      if (frame.type === "echo") room.pump(session);
    }
  }
  return undefined;
}

function handleAll(session: NativeSession, frames: ClientFrame[], extraCost: number): void {
  const pause = session.spend(extraCost + costOfFrames(frames.length));
  const replies: ServerFrame[] = pause && extraCost >= 0 ? [{ type: "slow", ms: pause }] : [];
  for (const frame of frames) {
    const reply = session.isOpen() && handle(session as NativeSession & Seated, frame);
    if (!reply) continue;
    replies.push(reply);
    // A later frame may free space, and word of that must not overtake the refusal.
    if (reply.type === "refused") write(session, replies.splice(0));
  }
  if (replies.length) write(session, replies);
}

/** What the room's rules do not know. */
function completeWelcome({ room, expires }: NativeSession, welcome: Welcome): Welcome {
  const limits = { ...welcome.limits, frames: room.limits.SOCKET_FRAMES_PER_SECOND };
  return {
    ...welcome,
    limits,
    features: [...FEATURES],
    expiresIn: expires && expires - room.now(),
  };
}

export const native: MemberDialect<NativeParams, State> = {
  serves: "members",
  initial: ({ features }) => ({ unmarked: 0, marks: [], paced: features?.includes("parts") }),

  open(session, { id, user, client, since, meta, attempt = 0, lease = LEASE_MS, ...hello }) {
    const cursor = { life: hello.life, after: hello.after ?? 0, transient: hello.transient };
    session.room.seating.join(session, { id, user, client, since, meta, attempt, lease, cursor });
  },

  onFrame(session, data) {
    const frames = parsePacket(bytesOf(data));
    const free =
      session.state.paced && linkOf(session).isFree(data.length, frames.every(isLinkFrame));
    handleAll(session, frames, free ? -1 : 0);
  },

  tell(session, event) {
    const frame = event.type === "welcome" ? completeWelcome(session, event) : event;
    const packet = packets.get(frame) ?? encodeValue([frame]);
    if (frame.type !== "mail") packets.set(frame, packet);
    const bulletin = bulletinOf(session);
    if (frame.type === "here" || frame.type === "left") {
      bulletin.post(session, frame, packet);
    } else {
      bulletin.flush(session);
      write(session, [frame], packet);
    }
  },

  hasWindow: (session) => hasSpace(session.state.marks) && !links.get(session)?.holdsMail,
  onSpace: (session) => links.get(session)?.resume(),
  farewell: errorPacket,
};
