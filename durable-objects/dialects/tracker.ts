/** A WebTorrent tracker. Each swarm is a group, in which one socket may have several peer ids. */
import * as v from "valibot";
import { toUtf8 } from "../../protocol/bytes.ts";
import { crc32 } from "../../protocol/crc.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { checkWritable, refusalOf } from "../shared/faults.ts";
import { checkSize, isRecord, parseJson } from "../shared/json.ts";
import { parse } from "../shared/schemas.ts";
import type { GuestDialect, GuestRoom, SessionOfGuest } from "./dialect.ts";

/** One peer id in one swarm. */
export type Place = [hash: string, peer: string, complete: boolean, announcedAt: number];

export interface State {
  places: Place[];
  /** Checksums of the members to which it has sent an offer or an answer, the latest last. */
  tried: number[];
}

type TrackerSession = SessionOfGuest<State>;
type Member = { session: TrackerSession; place: Place };

// With these, the state fits an attachment.
const MAX_PLACES = 100;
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
  offers: v.nullish(v.array(v.object({ offer_id: id, offer: v.unknown() })), []),
});
const answering = v.object({ to_peer_id: id, offer_id: id, answer: v.unknown() });
const scraping = v.object({
  info_hash: v.nullish(v.union([id, v.pipe(v.array(id), v.maxLength(MAX_PLACES))]), []),
});

/** By place, its last lone offer. This need not outlast hibernation, which takes longer than `ANSWER_MS`. */
const outstanding = new WeakMap<Place, { offerId: string; to: Place; until: number }>();

const say = (session: TrackerSession, frame: object): void => session.write(JSON.stringify(frame));
const checksumOf = ([hash, peer]: Place): number => crc32(toUtf8(hash + peer)) | 0;

/** The platform never reports a dead socket, and Trystero never says that it has left. */
const isCurrent = (room: GuestRoom, place: Place): boolean => place[3] + SILENCE_MS > room.now();

const swarmOf = (room: GuestRoom, hash: string): Member[] =>
  room.groups
    .members<TrackerSession>(hash)
    .flatMap((session) =>
      session.state.places
        .filter((place) => place[0] === hash && isCurrent(room, place))
        .map((place) => ({ session, place })),
    );

function countsOf(swarm: Member[]): { complete: number; incomplete: number } {
  const complete = swarm.filter(({ place }) => place[2]).length;
  return { complete, incomplete: swarm.length - complete };
}

function leave({ session, place }: Member): void {
  const { room, state } = session;
  state.places = state.places.filter((other) => other !== place);
  if (state.places.some(([hash]) => hash === place[0])) session.save();
  else room.groups.remove(session, place[0]);
}

function enter(session: TrackerSession, hash: string, peer: string): Place {
  const { room, state } = session;
  for (const place of state.places) if (!isCurrent(room, place)) leave({ session, place });
  const known = swarmOf(room, hash).find(({ place }) => place[1] === peer);
  if (known?.session === session) return known.place;
  if (state.places.length >= MAX_PLACES) {
    throw new SignalboxError("too_large", `A socket is in at most ${MAX_PLACES} swarms`);
  }
  // The same peer, whose earlier socket has not been seen to close.
  if (known) leave(known);
  const place: Place = [hash, peer, false, room.now()];
  state.places.push(place);
  room.groups.add(session, hash);
  return place;
}

function noteTried(session: TrackerSession, other: Place): void {
  const { state } = session;
  const checksum = checksumOf(other);
  state.tried = [...state.tried.filter((each) => each !== checksum), checksum].slice(-MAX_TRIED);
}

/** Those that it has never tried, in a random order, and then those that it tried longest ago. */
function inTurn({ state }: TrackerSession, others: Member[]): (Member & { rank: number })[] {
  const ranks = new Map(state.tried.map((checksum, index) => [checksum, index + 1]));
  return others
    .map((member) => ({ ...member, rank: ranks.get(checksumOf(member.place)) ?? -Math.random() }))
    .sort((a, b) => a.rank - b.rank);
}

function announce(session: TrackerSession, frame: Record<string, unknown>): void {
  const { room } = session;
  const { info_hash, peer_id, event, left, offers } = parse(announcement, frame, "announce");
  const answer = frame.answer ? parse(answering, frame, "answer") : undefined;
  if (answer || offers.length) checkWritable(session);
  const common = { action: "announce", info_hash };
  if (event === "stopped") {
    const place = session.state.places.find(
      ([hash, peer]) => hash === info_hash && peer === peer_id,
    );
    if (place) leave({ session, place });
    say(session, { ...common, ...countsOf(swarmOf(room, info_hash)), interval: INTERVALS.settled });
    return;
  }
  const own = enter(session, info_hash, peer_id);
  own[3] = room.now();
  own[2] ||= left === 0 || event === "completed";
  const swarm = swarmOf(room, info_hash);
  const others = swarm.filter(({ place }) => place !== own);
  function handTo(member: Member | undefined, content: object): void {
    if (!member) return;
    noteTried(session, member.place);
    say(member.session, { ...common, peer_id, ...content });
  }

  if (answer) {
    const { to_peer_id, ...content } = answer;
    handTo(
      others.find(({ place }) => place[1] === to_peer_id),
      content,
    );
  } else {
    const turns = inTurn(session, others);
    const remembersAll = session.state.tried.length < MAX_TRIED;
    const meeting = offers.length > 0 && remembersAll && turns.some(({ rank }) => rank <= 0);
    const pace = meeting ? "meeting" : offers.length > 1 ? "settled" : "oneByOne";
    say(session, { ...common, ...countsOf(swarm), interval: INTERVALS[pace] });
    const [lone, second] = offers;
    if (lone && !second) handTo(recipientOf(own, lone.offer_id, turns, room.now()), lone);
    else
      for (const [index, offer] of offers.slice(0, MAX_OFFERS).entries())
        handTo(turns[index], offer);
  }
  session.save();
}

/** Trystero repeats one offer until it is answered, and takes only the first answer. */
function recipientOf(
  own: Place,
  offerId: string,
  turns: Member[],
  now: number,
): Member | undefined {
  const earlier = outstanding.get(own);
  const isRepeat = earlier?.offerId === offerId && now < earlier.until;
  const same = isRepeat && turns.find(({ place }) => place === earlier.to);
  if (same) return same;
  const [next] = turns;
  if (next) outstanding.set(own, { offerId, to: next.place, until: now + ANSWER_MS });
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

  onFrame(session, data) {
    const frame = parseJson(data);
    if (!isRecord(frame)) return;
    const { action, info_hash } = frame;
    const named = typeof info_hash === "string" ? info_hash.slice(0, 40) : undefined;
    // A client drops its socket at a frame with no action, and throws at an announce with no hash.
    if (action !== "scrape" && !(action === "announce" && named)) return;
    try {
      checkSize(JSON.stringify(frame), session.room.limits.MAX_MESSAGE_BYTES);
      (action === "scrape" ? scrape : announce)(session, frame);
    } catch (error) {
      const { code, message } = refusalOf(error, "tracker");
      say(session, { action, info_hash: named, "failure reason": `${code}: ${message}` });
    }
  },
};
