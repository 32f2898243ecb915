/** `signalbox/push`: Web Push for a member who is not looking. */
import { SignalboxError } from "../protocol/errors.ts";
import { encodeValue } from "../protocol/value.ts";
import { quiet } from "./events.ts";
import { internalsOf } from "./room/internals.ts";
import type { Room } from "./room/types.ts";
import { baseUrl, requestValue, type ServiceOptions } from "./service.ts";

/** A browser's `PushSubscription`, or what its `toJSON` gives. */
export type Subscription =
  | { toJSON(): { endpoint?: string; keys?: Record<string, string> } }
  | { endpoint?: string; keys?: Record<string, string> };

export interface PushOptions {
  /** The shared feeds whose entries to be told of. `""` is the one with no label. */
  labels?: string[] | undefined;
}

/** The deployment's public key, for `pushManager.subscribe` as its `applicationServerKey`. */
export function getPushKey(url: string | URL, { fetch }: ServiceOptions = {}): Promise<string> {
  const ask = async (): Promise<string> =>
    (await requestValue<{ key: string }>(`${baseUrl(url)}/v1/push/key`, { fetch })).key;
  return quiet(ask());
}

function plainOf(given: Subscription): { endpoint: string; keys: unknown } {
  const { endpoint, keys } = JSON.parse(JSON.stringify(given ?? {}));
  if (typeof endpoint === "string") return { endpoint, keys };
  throw new SignalboxError("bad_request", "Pass the subscription that pushManager.subscribe gives");
}

async function post(room: Room, route: string, fields: () => object): Promise<void> {
  const client = internalsOf(room)?.client;
  if (!client)
    throw new SignalboxError("bad_request", "Pass the room that joinRoom or openRoom gives");
  const body = encodeValue({ hello: encodeValue(client.identity), ...fields() });
  await requestValue(`${client.url}/push/${route}`, client.service.options, {
    method: "POST",
    body,
  });
}

/**
 * Has this browser told of mail to this id, of entries in this user's own feeds, and of others' entries under
 * `labels`, while the user has no visible page in the room. A later call takes the place of this one.
 */
export function enablePush(
  room: Room,
  subscription: Subscription,
  options: PushOptions = {},
): Promise<void> {
  return quiet(
    post(room, "enable", () => ({ subscription: plainOf(subscription), labels: options.labels })),
  );
}

/** Ends that subscription in this room, or without one, all of this user's. It works on a closed room too. */
export function disablePush(room: Room, subscription?: Subscription | null): Promise<void> {
  return quiet(
    post(room, "disable", () => ({
      endpoint: subscription ? plainOf(subscription).endpoint : undefined,
    })),
  );
}
