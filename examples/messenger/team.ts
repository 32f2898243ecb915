// Who is on the team, and what each may do. In a real app this is your database.

export const ROOM = "team";

/** A channel with no list of members is public. */
const CHANNELS: Record<string, string[] | undefined> = {
  general: undefined,
  random: undefined,
  board: ["ann", "bo"],
};
const MODERATORS = ["ann"];

export interface TeamSettings {
  /** `name:password`, with commas between. */
  USERS: string;
}

/** Names have no `:` or `*`, so that one user's pattern can never cover another's. */
export function passwordsOf({ USERS }: TeamSettings): Map<string, string> {
  const pairs = [...USERS.matchAll(/(?:^|,)\s*([a-z\d]+):([^,]+)/g)];
  return new Map(pairs.map(([, name = "", password = ""]) => [name, password.trim()]));
}

export const isModerator = (user: string): boolean => MODERATORS.includes(user);

/** The labels of the feeds that are this user's: channels, and one for each colleague. */
export function labelsOf(user: string, settings: TeamSettings): string[] {
  const channels = Object.keys(CHANNELS).filter((name) => CHANNELS[name]?.includes(user) ?? true);
  const others = [...passwordsOf(settings).keys()].filter((other) => other !== user);
  return [...channels, ...others.map((other) => `dm:${[user, other].sort().join(":")}`)];
}

/** The same, as a `feeds` claim. A moderator gets no more channels than anyone else. */
export function feedsOf(user: string, settings: TeamSettings): Record<string, string> {
  const channels = labelsOf(user, settings).filter((label) => !label.startsWith("dm:"));
  const letters = isModerator(user) ? "rwm" : "rw";
  return {
    ...Object.fromEntries(channels.map((label) => [label, letters])),
    [`dm:${user}:*`]: "rw",
    [`dm:*:${user}`]: "rw",
  };
}
