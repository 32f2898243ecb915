/** How feeds, and positions in them, are named. */
import { SignalboxError } from "./errors.ts";
import { checkName } from "./names.ts";

/** With neither, it is the room's plain feed. */
export interface FeedName {
  label?: string | undefined;
  /** The one user who may read it. */
  user?: string | undefined;
}

/** A number in a feed, and the server's opaque name for the feed as it stood at that number. */
export interface Position {
  life: string;
  seq: number;
}

/** The part of a `life` that stays the same until its feed is deleted. */
export const epochOf = (life: string): string => life.slice(0, 24);

export const checkFeedName = ({ label, user }: FeedName): FeedName => ({
  label: label === undefined || label === "" ? undefined : checkName(label, "label", 255),
  user: user === undefined ? undefined : checkName(user, "user"),
});

export const keyOf = ({ label = "", user = "" }: FeedName): string =>
  `${user.length} ${user}${label}`;

export function nameOfKey(key: string): FeedName {
  const start = key.indexOf(" ") + 1;
  const end = start + Number.parseInt(key, 10);
  return { label: key.slice(end) || undefined, user: key.slice(start, end) || undefined };
}

export const cursorOf = (life: string, seq: number): string => `${life}.${seq}`;

export function positionOf(cursor: unknown): Position {
  const [, life, seq] =
    (typeof cursor === "string" && /^([\w-]{1,64})\.(\d{1,15})$/.exec(cursor)) || [];
  if (life) return { life, seq: Number(seq) };
  throw new SignalboxError("bad_request", "The cursor must be the text that came with an entry");
}
