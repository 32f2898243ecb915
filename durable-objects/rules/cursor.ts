/**
 * The one place that judges whether a reader's position can be trusted.
 *
 * A mailbox or feed numbers from 1 in each life, and a life never repeats. So a cursor that names
 * its life is judged by that. A bare number has to be judged by what the mailbox has seen of its
 * readers. When in doubt it is foreign: mail may then come twice, but none is hidden.
 */
import type { Place } from "../../protocol/feeds.ts";

export interface Cursor {
  /** With it, `after` means "received". Without it, "handled". */
  life?: string | undefined;
  after: number;
  /** The reader's life may never have been stored, and so may change although nothing was lost. */
  transient?: boolean | undefined;
}

/** What a mailbox remembers of its readers, in this life. */
export interface Readership {
  /** Somebody has begun to read. Until then, no number can have come from this life. */
  begun: boolean;
  /** A number that was found to be foreign. A reader that crashes may offer it again. */
  refuted: number;
  /** What is added to every number for a reader that cannot move its cursor back. */
  base: number;
}

export const NO_READERS: Readership = { begun: false, refuted: 0, base: 0 };

export interface Numbering {
  life: string;
  /** The newest message's number. */
  last: number;
  /** A number up to which nothing is left to deliver. */
  floor: number;
  readership: Readership;
}

type CursorState = "blank" | "received" | "handled" | "foreign";

const OUTCOMES: Record<CursorState, { skips: boolean; acknowledges: boolean; reset: boolean }> = {
  /** The reader claims nothing. */
  blank: { skips: false, acknowledges: false, reset: false },
  /** A running client has this much, and will acknowledge it when it has handled it. */
  received: { skips: true, acknowledges: false, reset: false },
  /** An earlier run or request has handled this much. */
  handled: { skips: true, acknowledges: true, reset: false },
  /** It counts the mail of another life. The reader gets a gap, and then all that waits. */
  foreign: { skips: false, acknowledges: false, reset: true },
};

function stateOf({ life, after, transient }: Cursor, mailbox: Numbering): CursorState {
  if (after === 0 && (life === undefined || transient)) return "blank";
  if (after > mailbox.last) return "foreign";
  if (life !== undefined) return life === mailbox.life ? "received" : "foreign";
  const { begun, refuted } = mailbox.readership;
  // Once all up to a refuted number is gone, believing it can hide nothing.
  const offeredAgain = after === refuted && mailbox.floor < after;
  return begun && !offeredAgain ? "handled" : "foreign";
}

export interface Verdict {
  /** Delivery goes on after this number. */
  after: number;
  /** All up to this number is to be acknowledged. */
  handled: number;
  reset: boolean;
  /** To be stored with the mailbox. */
  readership: Readership;
}

/** For a reader that keeps a session, and is told of a reset in its welcome. */
export function judge(cursor: Cursor, mailbox: Numbering): Verdict {
  const { skips, acknowledges, reset } = OUTCOMES[stateOf(cursor, mailbox)];
  const { readership } = mailbox;
  return {
    after: Math.max(skips ? cursor.after : 0, mailbox.floor),
    handled: acknowledges ? cursor.after : 0,
    reset,
    // The welcome may be lost, so a reset does not show that the reader has begun again.
    readership: reset
      ? { ...readership, refuted: cursor.after || readership.refuted }
      : { ...readership, begun: true },
  };
}

/** For a reader that makes one request at a time. By asking from 0 it shows that it knows of a reset. */
export function judgeRequest(after: number, mailbox: Numbering): Verdict {
  const verdict = judge({ after }, mailbox);
  return after ? verdict : { ...verdict, readership: { ...verdict.readership, refuted: 0 } };
}

/**
 * For a reader that cannot be told of a reset, and ignores every number up to its cursor. A foreign
 * cursor becomes the base that its numbers count on from.
 */
export function judgeOnward(cursor: number, mailbox: Numbering): Verdict {
  const known = mailbox.readership;
  const base = cursor >= known.base ? known.base : 0;
  // Numbers that count from a base were given out in this life, so no refutation is about them.
  const readership = base ? { ...known, refuted: 0 } : known;
  const verdict = judge({ after: cursor - base }, { ...mailbox, readership });
  const refuted = verdict.reset ? cursor : base && known.refuted;
  return { ...verdict, readership: { begun: true, refuted, base: verdict.reset ? cursor : base } };
}

/**
 * For a feed, which remembers nothing of its readers. One that came before the first entry was given
 * the life `unborn`, which holds for as long as no feed of the room was dropped in between.
 */
export function judgePlace(
  place: Place,
  feed: Omit<Numbering, "readership">,
  unborn: string,
): Verdict {
  const life = place.life === unborn && !place.seq ? feed.life : place.life;
  return judge({ life, after: place.seq }, { ...feed, readership: NO_READERS });
}
