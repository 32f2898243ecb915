/** What the deployment's owner has added to a room: the hooks of a subclass, and where to send events. */
import type { AccessSettings } from "../shared/access-settings.ts";
import type { NotifySettings } from "../shared/notify-settings.ts";

/** What `beforeMessage` is asked about. */
export interface Message {
  room: string;
  /** Set where `room` is the space of another project's protocol, such as "peerjs". `data` is then its frame. */
  space?: string | undefined;
  kind: "mail" | "live" | "entry";
  /** The recipient's id. An entry and a broadcast have none. */
  to?: string | undefined;
  /** That of the feed, or of the channel. */
  label?: string | undefined;
  /** The user whose own feed it is for. */
  owner?: string | undefined;
  /** The sender's id, and its user. In a space, the id is "". */
  from: string;
  user?: string | undefined;
  /** That of its token or login, whether or not it acts as that user. */
  sub?: string | undefined;
  // biome-ignore lint/suspicious/noExplicitAny: its shape is the app's own business.
  data: any;
}

/** `true` admits a message, and text says why it is refused. */
export type Verdict = boolean | string;

interface FeedFields {
  label?: string | undefined;
  owner?: string | undefined;
}

interface SenderFields {
  from: string;
  user?: string | undefined;
}

/** `id` is the same if it comes again. `time` is the server's, in ms. */
export type RoomEvent = { id: string; time: number } & (
  | ({ type: "entry.published" | "entry.updated"; seq: number } & FeedFields &
      SenderFields &
      Pick<Message, "data">)
  /** With no `seq`, the whole feed is gone. */
  | ({ type: "entry.removed"; seq?: number } & FeedFields)
  | ({ type: "mail.waiting"; to: string; seq: number } & SenderFields)
  | ({ type: "member.joined" | "member.left" } & SenderFields)
  | { type: "events.lost"; count: number }
);

export interface EventContext {
  room: string;
  /** The users who are here. */
  online: string[];
}

export interface Hooks {
  beforeMessage?(message: Message): Verdict | Promise<Verdict>;
  onEvents?(events: RoomEvent[], context: EventContext): unknown;
}

export interface Owner extends NotifySettings {
  room: string;
  space: string | undefined;
  access: AccessSettings;
  /** Look a hook up when it is needed: one that is a class field is set after the room has woken. */
  hooks: Hooks;
}

/** What a hook throws may quote a payload, so only its kind and its place are logged. */
export function reportHook(where: keyof Hooks, thrown: unknown): void {
  const { name = typeof thrown, message = "", stack = "" } = thrown instanceof Error ? thrown : {};
  const frames = stack
    .replace(message, "")
    .split("\n")
    .filter((line) => /^\s+at /.test(line));
  console.error({
    event: "fault",
    where,
    code: "handler_failed",
    stack: [name, ...frames].join("\n"),
  });
}

export const TIMED_OUT: unique symbol = Symbol("timed out");

export function within<Value>(ms: number, work: Promise<Value>): Promise<Value | typeof TIMED_OUT> {
  const late = Promise.withResolvers<typeof TIMED_OUT>();
  const timer = setTimeout(() => late.resolve(TIMED_OUT), ms);
  return Promise.race([work, late.promise]).finally(() => clearTimeout(timer));
}
