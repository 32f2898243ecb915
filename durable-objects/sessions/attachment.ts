/** All that a session needs to outlive hibernation. New code meets old ones after a deploy. */
import type { DialectName } from "../dialects/index.ts";
import type { Seat } from "../rules/seat.ts";

export interface Attachment {
  v: 2;
  dialect: DialectName;
  expires: number | undefined;
  readOnly?: boolean | undefined;
  /** When a frame last came, as of the last save. */
  seen: number;
  /** Something waits in memory for this session, which a deploy would lose. */
  backlogged: boolean;
  seat: Seat | undefined;
  groups: string[] | undefined;
  state: unknown;
}

interface Version1 extends Omit<Attachment, "v" | "backlogged" | "seat"> {
  v: 1;
  seat: (Omit<Seat, "since"> & { transient?: boolean }) | undefined;
}

/** Undefined for one that cannot go on. Its client reconnects, and loses no mail. */
export function readAttachment(stored: object): Attachment | undefined {
  const attachment = stored as Attachment | Version1;
  if (attachment.v === 2) return attachment.backlogged ? undefined : attachment;
  // From a later version, after a rollback.
  if (attachment.v !== 1) return undefined;
  const { seat } = attachment;
  // Version 1 welcomed a transient member with its client's name for a life.
  const unstoredLife = seat?.transient ? seat.client : undefined;
  return {
    ...attachment,
    v: 2,
    backlogged: false,
    seat: seat && { ...seat, since: 0, unstoredLife },
  };
}
