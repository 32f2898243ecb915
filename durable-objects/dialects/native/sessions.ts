/** Signalbox's own protocol. */
import { tooLarge } from "../../../protocol/batch.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import { checkFeedName } from "../../../protocol/feeds.ts";
import { costOfFrames } from "../../../protocol/frame-budget.ts";
import {
  type ClientFrame,
  FEATURES,
  type Hello,
  isLinkFrame,
  LEASE_MS,
  type RoomEvent,
  type ServerFrame,
  type Welcome,
} from "../../../protocol/frames.ts";
import { checkName } from "../../../protocol/names.ts";
import { encodeValue } from "../../../protocol/value.ts";
import { FixedWindow, HttpWindow, MIN_PART_BYTES, Window } from "../../../protocol/window.ts";
import type { Client, MemberDialect, SessionOf } from "../../connection/dialect.ts";
import type { Job } from "../../log/meter.ts";
import type { Sender } from "../../log/rows.ts";
import type { Member } from "../../room/participant.ts";
import { errorPacket, refusalOf } from "../../shared/faults.ts";
import { bytesOf } from "../../shared/json.ts";
import { parsePacket } from "../../shared/schemas.ts";
import { maxFrameBytes } from "../../shared/sizes.ts";
import { endOf, lifeWithoutTerms, packetOf, storedPacketOf } from "./packets.ts";

/** The hello, with its secret turned into an id, and what the Worker adds to the welcome. */
export type NativeParams = Omit<Hello, "secret"> & { id: string } & Pick<Welcome, "ice">;

export interface State {
  /** The client takes parts, and echoes probes. Another echoes marks. */
  paced?: boolean | undefined;
  /** It takes a `life` that changes from entry to entry, as it shows by naming the feature "skip". */
  terms?: boolean | undefined;
}

type NativeSession = SessionOf<State> & Member;

type StoringFrame = Extract<ClientFrame, { type: "send" | "publish" }>;

/** What presence must not overtake: the welcome, or something about or from one member. */
type Label = "welcome" | { about: string } | { from: string };

const MAX_LIVE_REFUSALS = 16;

/**
 * Version 0.2 numbers a batch anew when its mailbox is full, even if a second copy is still on its way. So for
 * such a session, these are the latest numbers that were refused, and must not be stored after all.
 */
const givenUp = new WeakMap<NativeSession, number[]>();
const MAX_GIVEN_UP = 32;

/** Batches for mailboxes and feeds. A refusal leaves the session open, so that all else keeps flowing. */
export function* store(
  client: Client,
  from: Sender & { client: string },
  frame: StoringFrame,
  needsNumber = true,
): Job<ServerFrame> {
  const { n, prev, sentAt, apart, batch } = frame;
  const message = { from, batch, apart, sequence: { client: from.client, n, prev, sentAt } };
  try {
    if (frame.type === "send") {
      const { to } = frame;
      if (checkName(to, "recipient") !== to)
        throw new SignalboxError("bad_name", "The recipient must be in NFC");
      const stored = yield* client.submit({ type: "mail", to, ...message });
      return stored
        ? { type: "stored", to, n, rejected: stored.rejected }
        : { type: "early", to, n };
    }
    const { feed } = frame;
    const stored = yield* client.submit({ type: "entry", to: checkFeedName(feed), ...message });
    if (stored?.seq === 0 && stored.life && needsNumber)
      throw new SignalboxError("gap", "This was published, but its number is no longer known");
    return stored ? { type: "published", feed, n, ...stored } : { type: "early", feed, n };
  } catch (error) {
    const refusal = { n, ...refusalOf(error, "native") };
    return frame.type === "send"
      ? { type: "refused", to: frame.to, ...refusal }
      : { type: "unpublished", feed: frame.feed, ...refusal };
  }
}

const answer = (session: NativeSession, frames: ServerFrame[]): void =>
  session.send({ data: encodeValue(frames), kind: "urgent" });

/** As `store`, with what a client of version 0.2 needs. */
function* storeFor(session: NativeSession, frame: StoringFrame): Job<ServerFrame> {
  const { paced, terms } = session.state;
  const numbers = givenUp.get(session) ?? [];
  // A later client, on a session that 0.2 has opened, marks its repeats.
  if (frame.type === "send" && frame.sentAt === undefined && numbers.includes(frame.n)) {
    // It may not have heard the first refusal.
    const { to, n } = frame;
    const message = "The mailbox was full";
    answer(session, [{ type: "refused", to, n, code: "mailbox_full", message }]);
    return { type: "space", to };
  }
  const reply = yield* store(session, session.member, frame);
  if (paced && !terms && reply.type === "refused" && reply.code === "mailbox_full")
    givenUp.set(session, [...numbers, frame.n].slice(-MAX_GIVEN_UP));
  if (reply.type !== "published" || terms) return reply;
  return { ...reply, life: lifeWithoutTerms(reply.life, frame.batch) };
}

/** Gives the answer, if there is one. */
function* handle(session: NativeSession, frame: ClientFrame): Job<ServerFrame | undefined> {
  const { room, member } = session;
  switch (frame.type) {
    case "send":
    case "publish":
      return yield* storeFor(session, frame);
    case "live": {
      const to = frame.to === undefined ? undefined : checkName(frame.to, "recipient");
      try {
        const receipt = yield* session.submit({
          type: "live",
          from: member,
          to,
          batch: frame.batch,
        });
        // One of each kind is enough, since no promise waits for it.
        const refusals = new Map(receipt?.rejected?.map(({ code, message }) => [message, code]));
        for (const [message, code] of [...refusals].slice(0, MAX_LIVE_REFUSALS))
          answer(session, [{ type: "refused", to: to ?? "", n: 0, code, message }]);
      } catch (error) {
        if ((error as SignalboxError).code !== "forbidden") throw error;
        return { type: "refused", to: to ?? "", n: 0, ...refusalOf(error, "native") };
      }
      break;
    }
    case "ack":
      yield* room.mailboxes.acknowledge(member.id, frame.ranges);
      return { type: "acked" };
    case "subscribe":
      try {
        room.feeds.subscriptions.add(session, frame.tag, checkFeedName(frame.feed), frame);
      } catch (error) {
        return { type: "unsubscribed", tag: frame.tag, ...refusalOf(error, "native") };
      }
      yield* session.catchUp();
      break;
    case "unsubscribe":
      room.feeds.subscriptions.remove(session, frame.tag);
      break;
    case "meta":
      room.joining.setMeta(session, frame.meta);
      break;
    case "lease":
      member.lease = frame.ms;
      session.save();
      break;
    case "sweep":
      room.presence.prompt(session);
      break;
    case "sync":
      room.mailboxes.sync(session, frame.tag);
      break;
    case "bye":
      session.hangUp();
      break;
    case "mark":
    case "echo":
      // A client that takes parts may still owe marks to an earlier version.
      session.queue.confirm((frame.type === "echo") === !!session.state.paced ? frame.tag : 0);
      break;
    case "probe":
      session.uploads.whenGoingOn(session, () =>
        answer(session, [{ type: "echo", tag: frame.tag }]),
      );
      break;
    case "part": {
      const limit = maxFrameBytes(room.limits.MAX_MESSAGE_BYTES);
      if (frame.size > limit) throw tooLarge("packet", frame.size, limit);
      // Its own prompt would wait behind its parts.
      if (room.presence.isSweepDue) room.presence.prompt(session);
      const packet = session.uploads.add(session, frame);
      if (packet) yield* handleWhole(session, packet);
    }
  }
  return undefined;
}

/**
 * A client that has heard nothing for a while sends a probe alone. An empty step at the end of each of its
 * logs shows it a hole, if something between has dropped the last message.
 */
function tellEnds(session: NativeSession): void {
  if (!session.state.terms || session.queue.flow?.window instanceof HttpWindow) return;
  const frames = [...session.readers].flatMap((reader) => {
    const log = reader.position === undefined ? session.room.logOf(reader) : undefined;
    return log?.end.last ? [endOf(log, reader.tag)] : [];
  });
  if (frames.length) session.send({ data: encodeValue(frames) });
}

/** A packet that did not come as a message of its own. */
function handleWhole(session: NativeSession, packet: Uint8Array): Job {
  session.spend(1);
  return handleAll(
    session,
    parse(session, packet).filter(({ type }) => type !== "part"),
  );
}

function parse({ room }: NativeSession, packet: Uint8Array): ClientFrame[] {
  const frames = parsePacket(packet);
  const unparsed = (frame: ClientFrame): number =>
    "batch" in frame ? frame.batch.length : "bytes" in frame ? frame.bytes.length : 0;
  room.meter.json(frames.reduce((json, frame) => json - unparsed(frame), packet.length));
  return frames;
}

function* handleAll(session: NativeSession, frames: ClientFrame[], pacesLink = false): Job {
  const replies: ServerFrame[] = [];
  session.spend(costOfFrames(frames.length) - (pacesLink ? 1 : 0));
  for (const frame of frames) {
    const reply = yield* handle(session, frame);
    if (reply) replies.push(reply);
    // Space may come free at any moment, and word of that must not overtake the refusal.
    if (reply?.type === "refused") answer(session, replies.splice(0));
    yield;
  }
  const ms = pacesLink ? 0 : session.pauseMs();
  if (ms) replies.unshift({ type: "slow", ms });
  if (replies.length) answer(session, replies);
}

/** Whether a change of presence would mislead if it came before what is still waiting. */
function mustFollow(change: RoomEvent, { queue, room }: NativeSession): boolean {
  room.meter.items(queue.waiting.size / 4);
  // One who says something and then leaves is heard in that order.
  const leaves = change.type === "left" && !change.grace;
  for (const { label } of queue.waiting as Set<{ label?: Label }>) {
    if (label === "welcome") return true;
    const id = label && ("about" in label ? label.about : leaves && label.from);
    if ("id" in change && id === change.id) return true;
  }
  return false;
}

/** Presence, and word of space, go ahead of the messages that wait. */
function tell(session: NativeSession, events: RoomEvent[]): void {
  const event = events[0] as RoomEvent;
  if (event.type === "welcome") {
    const data = encodeValue([
      { ...event, early: event.early && !event.reset, features: FEATURES },
    ]);
    session.room.meter.json(data.length);
    session.send({ data, label: "welcome" });
  } else if (event.type === "live") {
    session.send({ data: packetOf(events), label: { from: event.from } });
  } else if (["position", "unsubscribed", "synced"].includes(event.type)) {
    session.send({ data: packetOf(events) });
  } else if (!session.queue.waiting.size || !events.some((each) => mustFollow(each, session))) {
    session.send({ data: packetOf(events), kind: "urgent" });
  } else if (events.length > 1) {
    // One member's change that must wait is no reason for those of the others to.
    for (const each of events) tell(session, [each]);
  } else {
    session.send({
      data: packetOf(events),
      label: "id" in event ? { about: event.id } : undefined,
    });
  }
}

export const native: MemberDialect<NativeParams, State> = {
  serves: "members",
  forwardsUnparsed: true,
  initial: ({ features }) => ({
    paced: features?.includes("parts"),
    terms: features?.includes("skip"),
  }),

  flow: ({ paced }, now, kind) =>
    paced
      ? {
          window: kind === "http" ? new HttpWindow(now) : new Window(now),
          probe: (tag) => encodeValue([{ type: "probe", tag }]),
          part: (size, at, bytes, tag) =>
            encodeValue([
              { type: "part", size, at, bytes },
              ...(tag ? [{ type: "probe", tag }] : []),
            ]),
        }
      : {
          window: new FixedWindow(now),
          probe: (tag) => encodeValue([{ type: "mark", tag }]),
        },

  *open(session, { id, user, client, since, meta, attempt = 0, lease = LEASE_MS, ...hello }) {
    const { joining, mailboxes } = session.room;
    const cursor = { epoch: hello.life, after: hello.after ?? 0, transient: hello.transient };
    const claim = { id, user, client, since, meta, attempt, lease, cursor };
    const { packet, ice } = hello;
    const { handled, reset } = joining.join(session, claim, { ice, early: packet && true });
    yield* mailboxes.acknowledge(id, [[1, handled]]);
    // After a reset, what it has asked may mean something else.
    if (packet && !reset) yield* handleWhole(session as NativeSession, packet);
    yield* session.catchUp();
  },

  onFrame(given, data) {
    const session = given as NativeSession;
    const frames = parse(session, bytesOf(data));
    // The frames that pace a link are no part of its client's rate, as far as there were bytes to pace.
    const isFree = frames.every(isLinkFrame) && session.queue.carried >= MIN_PART_BYTES / 2;
    if (isFree) session.queue.carried -= MIN_PART_BYTES / 2;
    const [first, second] = frames;
    if (first?.type === "probe" && !first.tag && !second) tellEnds(session);
    return handleAll(session, frames, isFree);
  },

  tell: (session, events) => tell(session as NativeSession, events),

  deliver(session, reader, steps) {
    const last = steps.at(-1);
    const label = last?.type === "messages" ? { from: last.row.sender } : undefined;
    session.send({
      data: storedPacketOf(steps, reader, !!session.state.terms),
      kind: "stored",
      label,
    });
  },

  reassurance: ({ paced }) => (paced ? encodeValue([{ type: "echo", tag: -1 }]) : undefined),
  farewell: errorPacket,
};
