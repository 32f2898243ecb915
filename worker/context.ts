import type { Hono, Context as HonoContext } from "hono";
import type { Room } from "../durable-objects/objects/room.ts";
import type { Slot } from "../durable-objects/objects/slot.ts";
import type { FeedsClaim } from "../protocol/claims.ts";
import type { Config } from "./config.ts";

/** The bindings that the app needs. Its variables stand beside them. */
export interface Bindings {
  SIGNALBOX_ROOMS: DurableObjectNamespace<Room>;
  SIGNALBOX_SLOTS: DurableObjectNamespace<Slot>;
  SIGNALBOX_CODES: DurableObjectNamespace;
  /** Without these two, addresses are not rate-limited. */
  SIGNALBOX_REQUESTS?: RateLimit;
  SIGNALBOX_GUESSES?: RateLimit;
  [variable: string]: unknown;
}

/** What a request asks to reach. */
export interface Access {
  kind:
    | "room"
    | "slot"
    | "code"
    | "ice"
    | "topics"
    | "uniwrtc"
    | "dcp"
    | "peerjs"
    | "y-webrtc"
    | "tracker";
  /** The name that a token's `room` must cover. Unset where a route has none. */
  room?: string | undefined;
  /** The member that the request acts as. */
  id?: string | undefined;
  /** The user that it joins as, or whose feed it reads. */
  user?: string | undefined;
}

/** Claims that are enforced as a token's are. They never widen those of the caller's own token. */
export interface Decision {
  allow: boolean;
  /** The one name that the caller may use as its id and as its user. */
  sub?: string | null | undefined;
  feeds?: FeedsClaim | undefined;
  readOnly?: boolean | undefined;
}

export interface AppOptions {
  /**
   * Your own check, on every request that reaches an object or hands out credentials. It comes on
   * top of `ALLOWED_ORIGINS` and tokens. Anything but `true` or `{ allow: true }` refuses with `forbidden`.
   */
  authorize?: (
    access: Access & { token: string | undefined },
    c: HonoContext,
  ) => boolean | Decision | Promise<boolean | Decision>;
}

export interface AppEnv {
  Bindings: Bindings;
  Variables: { signalbox: Config & AppOptions };
}

export type Context = HonoContext<AppEnv>;
export type Routes = Hono<AppEnv>;
