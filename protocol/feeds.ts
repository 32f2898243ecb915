/** How feeds, and places in them, are named. */
import { SignalboxError } from "./errors.ts";
import { checkName } from "./names.ts";

/** With neither, it is the room's plain feed. */
export interface FeedName {
  label?: string | undefined;
  /** The one user who may read it. */
  user?: string | undefined;
}

/** A feed numbers its entries from 1 in each life, and a life never repeats. */
export interface Place {
  life: string;
  seq: number;
}

export const checkFeedName = ({ label, user }: FeedName): FeedName => ({
  label: label === undefined || label === "" ? undefined : checkName(label, "label", 255),
  user: user === undefined ? undefined : checkName(user, "user"),
});

export const keyOf = ({ label = "", user = "" }: FeedName): string =>
  `${user.length} ${user}${label}`;

export const cursorOf = (life: string, seq: number): string => `${life}.${seq}`;

export function placeOf(cursor: unknown): Place {
  const [, life, seq] =
    (typeof cursor === "string" && /^([\w-]{1,64})\.(\d{1,15})$/.exec(cursor)) || [];
  if (life) return { life, seq: Number(seq) };
  throw new SignalboxError("bad_request", "The cursor must be the text that came with an entry");
}
