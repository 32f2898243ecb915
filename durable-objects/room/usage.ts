/** Whose mail a mailbox holds, and a whole room. `Quota` judges by these counts. */
import type { BatchRow } from "../log/rows.ts";

/**
 * Who holds how much of something, for the largest holders alone. So it has a fixed size, however
 * many hold a little. One who is dropped from it is undercounted, which only ever lets more in.
 */
export type Shares = readonly (readonly [holder: string, amount: number])[];

/** It rests in the member's row. */
export interface MailboxUsage {
  /** The sender who found the mailbox empty. */
  readonly opener: string;
  /** The bytes of each sender, and of each label of a sender. */
  readonly shares: Shares;
}

export interface RoomUsage {
  readonly bytes: number;
  /** Mailboxes that hold mail. */
  readonly boxes: number;
  readonly bytesBySender: Shares;
  readonly boxesByOpener: Shares;
}

export const EMPTY_MAILBOX: MailboxUsage = { opener: "", shares: [] };
export const EMPTY_ROOM: RoomUsage = { bytes: 0, boxes: 0, bytesBySender: [], boxesByOpener: [] };

const MAX_HOLDERS = 16;
const ANY_LABEL = "* ";

export const shareOf = (shares: Shares, holder: string): number =>
  shares.find(([name]) => name === holder)?.[1] ?? 0;

/** The amount may be negative. A newcomer takes the place of the smallest, so that it can grow. */
function addShare(shares: Shares, holder: string, amount: number): Shares {
  const others = shares.filter(([name]) => name !== holder);
  const total = shareOf(shares, holder) + amount;
  if (total <= 0) return others;
  if (others.length >= MAX_HOLDERS) others.sort((a, b) => b[1] - a[1]).length = MAX_HOLDERS - 1;
  return [...others, [holder, total]];
}

const holderOf = (sender: string, label?: string): string =>
  label === undefined ? ANY_LABEL + sender : `${label.length} ${label}${sender}`;

/** What a mailbox has from a sender: on one label, or on all. */
export const heldFrom = ({ shares }: MailboxUsage, sender: string, label?: string): number =>
  shareOf(shares, holderOf(sender, label));

/** The usage with a batch added, or with a `sign` of -1, taken away. */
export function withBatch(usage: MailboxUsage, row: BatchRow, sign: 1 | -1): MailboxUsage {
  let shares = addShare(usage.shares, holderOf(row.sender), sign * row.charge);
  for (const [label, charge] of row.labels) {
    shares = addShare(shares, holderOf(row.sender, label), sign * charge);
  }
  return { opener: usage.opener || row.sender, shares };
}

/** The room's usage with some bytes from one sender added, or if they are negative, taken away. */
export const withBytes = (room: RoomUsage, sender: string, bytes: number): RoomUsage => ({
  ...room,
  bytes: room.bytes + bytes,
  bytesBySender: addShare(room.bytesBySender, sender, bytes),
});

/** The same for a mailbox that has begun to hold mail, or with -1, has ceased to. */
export const withBox = (room: RoomUsage, opener: string, sign: 1 | -1): RoomUsage => ({
  ...room,
  boxes: room.boxes + sign,
  boxesByOpener: addShare(room.boxesByOpener, opener, sign),
});

/** The same for all of a mailbox that holds this many bytes. */
export function withMailbox(room: RoomUsage, usage: MailboxUsage, bytes: number): RoomUsage {
  let sum = withBox(room, usage.opener, 1);
  for (const [holder, amount] of usage.shares) {
    if (holder.startsWith(ANY_LABEL)) sum = withBytes(sum, holder.slice(ANY_LABEL.length), amount);
  }
  return { ...sum, bytes: room.bytes + bytes };
}
