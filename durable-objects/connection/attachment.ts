/** All that a session needs to outlive hibernation. New code meets old ones after a deploy. */
import { mailboxKey } from "../room/mailboxes.ts";
import type { Membership } from "../room/participant.ts";
import type { Rights } from "../shared/rights.ts";

type StoredReader = [
  key: string,
  tag?: number | undefined,
  position?: number | undefined,
  until?: number | undefined,
];

export interface Attachment extends Rights {
  v: 3;
  dialect: string;
  /** When a frame last came, as of the last save. */
  seen: number;
  /** Something waits in memory for this session, which a deploy would lose. */
  busy?: boolean | undefined;
  member?: Membership | undefined;
  readers?: StoredReader[] | undefined;
  /** Its window is full until the probe with this tag is echoed. */
  awaits?: number | undefined;
  /** About the size of that window. */
  window?: number | undefined;
  groups: string[] | undefined;
  state: unknown;
}

interface Earlier extends Omit<Attachment, "v"> {
  v: 1 | 2;
  backlogged?: boolean;
  seat?: Omit<Membership, "since"> & {
    since?: number;
    transient?: boolean;
    unstoredLife?: string;
    sent?: number;
    subscriptions?: [tag: number, key: string, sent: number, until?: number][];
  };
}

function upgrade({ seat, backlogged, ...rest }: Earlier): Attachment {
  if (!seat) return { ...rest, v: 3, busy: backlogged };
  const { since = 0, transient, unstoredLife, sent, subscriptions = [], ...member } = seat;
  const readers = subscriptions.map(([tag, key, ...range]): StoredReader => [key, tag, ...range]);
  if (sent !== undefined) readers.push([mailboxKey(seat.id), undefined, sent]);
  // Version 0.1 welcomed a transient member with its client's name for an epoch.
  const unstoredEpoch = transient ? seat.client : unstoredLife;
  return { ...rest, v: 3, busy: backlogged, member: { ...member, since, unstoredEpoch }, readers };
}

/** Undefined for one that cannot go on. Its client reconnects, and loses no mail. */
export function readAttachment(stored: Attachment | Earlier): Attachment | undefined {
  // A later version's is met after a rollback.
  const attachment = stored.v === 3 ? stored : stored.v < 3 ? upgrade(stored) : undefined;
  return attachment?.busy ? undefined : attachment;
}
