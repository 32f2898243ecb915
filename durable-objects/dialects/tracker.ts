/** A WebTorrent tracker. Each swarm is a group, in which one socket may have several peer ids. */
import * as v from "valibot";
import { toUtf8 } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import type { GuestDialect, GuestOf, RoomView, SessionOf } from "../connection/dialect.ts";
import type { Job } from "../log/meter.ts";
import { refusalOf } from "../shared/faults.ts";
import { checkSize, isRecord, parseJson } from "../shared/json.ts";
import { parse } from "../shared/schemas.ts";

/** One peer id in one swarm. */
export type SwarmEntry = [hash: string, peer: string, complete: boolean, announcedAt: number];

export interface State {
  places: SwarmEntry[];
  /** Checksums of the members to which it has sent an offer or an answer, the latest last. */
  tried: number[];
}

type TrackerSession = SessionOf<State>;
type Member = { session: GuestOf<State>; entry: SwarmEntry };

// With these, the state fits an attachment.
const MAX_SWARMS = 100;
const MAX_TRIED = 500;
const MAX_OFFERS = 82;
/** Over two of the longest intervals. */
const SILENCE_MS = 300_000;
/** How long a member has to answer an offer, before a repeat of it goes to another. */
const ANSWER_MS = 5000;
/** While there is somebody new to meet; then for a client that makes one offer at a time; and otherwise. */
const INTERVALS = { meeting: 10, oneByOne: 30, settled: 120 };

const id = v.pipe(v.string(), v.length(20), v.regex(/^[^\u0100-\uffff]*$/));
const announcement = v.object({
  info_hash: id,
  peer_id: id,
  event: v.nullish(v.picklist(["", "started", "completed", "update", "paused", "stopped"])),
  left: v.optional(v.unknown()),
  offers: v.nullish(v.array(v.unknown()), []),
});
const offering = v.object({ offer_id: id, offer: v.unknown() });
const answering = v.object({ to_peer_id: id, offer_id: id, answer: v.unknown() });
const scraping = v.object({
  info_hash: v.nullish(v.union([id, v.pipe(v.array(id), v.maxLength(MAX_SWARMS))]), []),
});

/** For each peer, its last lone offer. This need not outlast hibernation, which takes longer than `ANSWER_MS`. */
const outstanding = new WeakMap<SwarmEntry, { offerId: string; to: SwarmEntry; until: number }>();

const say = (session: TrackerSession, frame: object): void => session.write(JSON.stringify(frame));
const checksumOf = ([hash, peer]: SwarmEntry): number => crc32(toUtf8(hash + peer)) | 0;

/** The platform never reports a dead socket, and Trystero never says that it has left. */
const isCurrent = (room: RoomView, entry: SwarmEntry): boolean =>
  entry[3] + SILENCE_MS > room.now();

const swarmOf = (room: RoomView, hash: string): Member[] =>
  room.groups
    .members<GuestOf<State>>(hash)
    .flatMap((session) =>
      session.state.places
        .filter((entry) => entry[0] === hash && isCurrent(room, entry))
        .map((entry) => ({ session, entry })),
    );

function countsOf(swarm: Member[]): { complete: number; incomplete: number } {
  const complete = swarm.filter(({ entry }) => entry[2]).length;
  return { complete, incomplete: swarm.length - complete };
}

function leave(room: RoomView, { session, entry }: Member): void {
  const { state } = session;
  state.places = state.places.filter((other) => other !== entry);
  if (state.places.some(([hash]) => hash === entry[0])) session.save();
  else room.groups.remove(session, entry[0]);
}

const idTaken = (): SignalboxError =>
  new SignalboxError("forbidden", "This peer id is another user's");

function enter(session: TrackerSession, hash: string, peer: string): SwarmEntry {
  const { room, state } = session;
  for (const entry of state.places) if (!isCurrent(room, entry)) leave(room, { session, entry });
  const known = swarmOf(room, hash).find(({ entry }) => entry[1] === peer);
  if (known?.session === session) return known.entry;
  if (state.places.length >= MAX_SWARMS) {
    throw new SignalboxError("too_large", `A socket is in at most ${MAX_SWARMS} swarms`);
  }
  // Peer ids are public. Only the same holder can be the same peer, whose earlier socket has not been seen to close.
  if (known && known.session.rights.sub !== session.rights.sub) throw idTaken();
  if (known) leave(room, known);
  const entry: SwarmEntry = [hash, peer, false, room.now()];
  state.places.push(entry);
  room.groups.add(session, hash);
  return entry;
}

function noteTried(session: TrackerSession, other: SwarmEntry): void {
  const { state } = session;
  const checksum = checksumOf(other);
  state.tried = [...state.tried.filter((each) => each !== checksum), checksum].slice(-MAX_TRIED);
}

/** Those that it has never tried, in a random order, and then those that it tried longest ago. */
function inTurn({ state }: TrackerSession, others: Member[]): (Member & { rank: number })[] {
  const ranks = new Map(state.tried.map((checksum, index) => [checksum, index + 1]));
  return others
    .map((member) => ({ ...member, rank: ranks.get(checksumOf(member.entry)) ?? -Math.random() }))
    .sort((a, b) => a.rank - b.rank);
}

function* announce(session: TrackerSession, frame: Record<string, unknown>): Job {
  const { room } = session;
  const { info_hash, peer_id, event, left, ...given } = parse(announcement, frame, "announce");
  // One that could never be answered is skipped, and is no reason to refuse the rest.
  const offers = given.offers
    .slice(0, MAX_OFFERS)
    .flatMap((offer) => (v.is(offering, offer) ? [offer] : []));
  const answer = frame.answer ? parse(answering, frame, "answer") : undefined;
  const common = { action: "announce", info_hash };
  if (event === "stopped") {
    const entry = session.state.places.find(
      ([hash, peer]) => hash === info_hash && peer === peer_id,
    );
    if (entry) leave(room, { session, entry });
    say(session, { ...common, ...countsOf(swarmOf(room, info_hash)), interval: INTERVALS.settled });
    return;
  }
  // One that may not send could answer no offer, so it is told the counts, and takes no place.
  if (session.rights.readOnly && !answer && !offers.length) {
    const swarm = swarmOf(room, info_hash);
    if (swarm.some(({ entry }) => entry[1] === peer_id)) throw idTaken();
    say(session, { ...common, ...countsOf(swarm), interval: INTERVALS.settled });
    return;
  }
  const forward = answer || offers.length ? yield* session.submitFrame(frame) : undefined;
  const own = enter(session, info_hash, peer_id);
  own[3] = room.now();
  own[2] ||= left === 0 || event === "completed";
  const swarm = swarmOf(room, info_hash);
  const others = swarm.filter(({ entry }) => entry !== own);
  function handTo(member: Member | undefined, content: object): void {
    const text = JSON.stringify({ ...common, peer_id, ...content });
    forward?.(member ? [member.session] : [], text);
    if (member) noteTried(session, member.entry);
  }

  if (answer) {
    const { to_peer_id, ...content } = answer;
    handTo(
      others.find(({ entry }) => entry[1] === to_peer_id),
      content,
    );
  } else {
    const turns = inTurn(session, others);
    const remembersAll = session.state.tried.length < MAX_TRIED;
    const meeting = offers.length > 0 && remembersAll && turns.some(({ rank }) => rank <= 0);
    const pace = meeting ? "meeting" : offers.length > 1 ? "settled" : "oneByOne";
    for (const [index, { offer_id, offer }] of offers.entries()) {
      const to = offers.length > 1 ? turns[index] : recipientOf(own, offer_id, turns, room.now());
      handTo(to, { offer_id, offer });
    }
    say(session, { ...common, ...countsOf(swarm), interval: INTERVALS[pace] });
  }
  session.save();
}

/** Trystero repeats one offer until it is answered, and takes only the first answer. */
function recipientOf(
  own: SwarmEntry,
  offerId: string,
  turns: Member[],
  now: number,
): Member | undefined {
  const earlier = outstanding.get(own);
  const isRepeat = earlier?.offerId === offerId && now < earlier.until;
  const same = isRepeat && turns.find(({ entry }) => entry === earlier.to);
  if (same) return same;
  const [next] = turns;
  if (next) outstanding.set(own, { offerId, to: next.entry, until: now + ANSWER_MS });
  return next;
}

function scrape(session: TrackerSession, frame: Record<string, unknown>): void {
  const files = [parse(scraping, frame, "scrape").info_hash].flat().map((hash) => {
    const counts = countsOf(swarmOf(session.room, hash));
    return [hash, { ...counts, downloaded: counts.complete }];
  });
  say(session, { action: "scrape", files: Object.fromEntries(files) });
}

export const tracker: GuestDialect<null, State> = {
  serves: "guests",
  silenceMs: SILENCE_MS,
  // Its clients send none. This keeps our own from being answered with text that they cannot read.
  heartbeat: ['{"action":"ping"}', '{"action":"scrape","files":{}}'],
  dropsRefusedFrames: true,
  initial: () => ({ places: [], tried: [] }),

  *onFrame(session, data) {
    const frame = parseJson(data);
    if (!isRecord(frame)) return;
    const { action, info_hash } = frame;
    const named = typeof info_hash === "string" ? info_hash.slice(0, 40) : undefined;
    // A client drops its socket at a frame with no action, and throws at an announce with no hash.
    if (action !== "scrape" && !(action === "announce" && named)) return;
    try {
      checkSize(data, session.room.limits.MAX_MESSAGE_BYTES);
      if (action === "scrape") scrape(session, frame);
      else yield* announce(session, frame);
    } catch (error) {
      const { code, message } = refusalOf(error, "tracker");
      say(session, { action, info_hash: named, "failure reason": `${code}: ${message}` });
    }
  },
};
