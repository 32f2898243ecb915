/**
 * Judges the cursor of a reader that removes what it has read, as a mailbox's does.
 *
 * A log numbers from 1 in each epoch, and an epoch never repeats. So a cursor that names its epoch is
 * judged by that. A bare number has to be judged by what the log has seen of its readers. When in doubt
 * it is foreign: mail may then come twice, but none is hidden.
 */

export interface Cursor {
  /** With it, `after` means "received". Without it, "handled". */
  epoch?: string | undefined;
  after: number;
  /** The reader's epoch may never have been stored, and so may change although nothing was lost. */
  transient?: boolean | undefined;
}

/** What a mailbox remembers of its readers, in this epoch. */
export interface Readership {
  /** Somebody has begun to read. Until then, no number can have come from this epoch. */
  begun: boolean;
  /**
   * Mail has come since the last reader went, so no running client has had more than this. One that
   * claims to has read past the copy to which storage has since been put back.
   */
  offeredUpTo: number | null;
  /** A number that was found to be foreign. A reader that crashes may offer it again. */
  refuted: number;
  /** What is added to every number for a reader that cannot move its cursor back. */
  base: number;
}

export const NO_READERS: Readership = { begun: false, offeredUpTo: null, refuted: 0, base: 0 };

export interface Numbering {
  epoch: string;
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
  /** It counts other mail than this. The reader gets a gap, and then all that waits. */
  foreign: { skips: false, acknowledges: false, reset: true },
};

function stateOf({ epoch, after, transient }: Cursor, mailbox: Numbering): CursorState {
  const { begun, refuted, offeredUpTo } = mailbox.readership;
  if (after === 0 && (epoch === undefined || transient)) return "blank";
  // An app may pass over mail that it has not read, so a bare number is not held to what was offered.
  if (after > ((epoch === undefined ? null : offeredUpTo) ?? mailbox.last)) return "foreign";
  if (epoch !== undefined) return epoch === mailbox.epoch ? "received" : "foreign";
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
  /** The epoch has two meanings, one from before a restore, so the mailbox must take a new one. */
  endsEpoch: boolean;
  /** To be stored with the mailbox. */
  readership: Readership;
}

/** For a reader that keeps a session, and is told of a reset in its welcome. */
export function judge(cursor: Cursor, mailbox: Numbering): Verdict {
  const { skips, acknowledges, reset } = OUTCOMES[stateOf(cursor, mailbox)];
  const readership = { ...mailbox.readership, offeredUpTo: null };
  return {
    after: Math.max(skips ? cursor.after : 0, mailbox.floor),
    handled: acknowledges ? cursor.after : 0,
    reset,
    endsEpoch: reset && cursor.epoch === mailbox.epoch,
    // The welcome may be lost, so a reset does not show that the reader has begun again.
    readership: reset
      ? { ...readership, refuted: cursor.after || readership.refuted }
      : { ...readership, begun: true },
  };
}

/** For a reader that makes one request at a time. By asking from 0 it shows that it knows of a reset. */
export function judgeRequest(after: number, mailbox: Numbering): Verdict {
  const verdict = judge({ after }, mailbox);
  const { offeredUpTo } = mailbox.readership;
  const refuted = after && verdict.readership.refuted;
  return { ...verdict, readership: { ...verdict.readership, offeredUpTo, refuted } };
}

/**
 * For a reader that cannot be told of a reset, and ignores every number up to its cursor. A foreign
 * cursor becomes the base that its numbers count on from.
 */
export function rebaseCursor(cursor: number, mailbox: Numbering): Verdict {
  const known = mailbox.readership;
  const base = cursor >= known.base ? known.base : 0;
  // Numbers that count from a base were given out in this epoch, so no refutation is about them.
  const readership = base ? { ...known, refuted: 0 } : known;
  const last = known.offeredUpTo ?? mailbox.last;
  const verdict = judge({ after: cursor - base }, { ...mailbox, last, readership });
  const refuted = verdict.reset ? cursor : base && known.refuted;
  const rebased = { begun: true, offeredUpTo: null, refuted, base: verdict.reset ? cursor : base };
  return { ...verdict, readership: rebased };
}
