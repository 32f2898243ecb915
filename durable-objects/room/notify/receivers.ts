/** Who gets a room's events: the owner's `onEvents`, and the webhook. */
import { toBase64, toUtf8 } from "../../../protocol/bytes.ts";
import { dataOf, withJsonField } from "../../log/messages.ts";
import type { Webhook } from "../../shared/notify-settings.ts";
import {
  type EventContext,
  type Hooks,
  type Owner,
  type RoomEvent,
  reportHook,
  TIMED_OUT,
  within,
} from "../owner.ts";
import type { Page, QueuedEvent } from "./event-log.ts";
import { type Failure, post } from "./post.ts";

export interface Receiver {
  /** The room's state has its position under this name. */
  name: "onEvents" | "webhook";
  /** Gives nothing if it has taken them. */
  deliver(page: Page, context: EventContext, timeoutMs: number): Promise<Failure | undefined>;
}

function eventOf({ fields, message }: QueuedEvent): RoomEvent {
  try {
    return (message ? { ...fields, data: dataOf(message) } : fields) as RoomEvent;
  } catch {
    return { ...fields, error: "bad_value" } as unknown as RoomEvent;
  }
}

const hookReceiver = (hooks: Hooks): Receiver => ({
  name: "onEvents",
  async deliver({ events }, context, timeoutMs) {
    try {
      const handled = Promise.resolve(hooks.onEvents?.(events.map(eventOf), context));
      const isLate = (await within(timeoutMs, handled)) === TIMED_OUT;
      return isLate ? { problem: "It did not finish in time" } : undefined;
    } catch (thrown) {
      reportHook("onEvents", thrown);
      return { problem: "It threw" };
    }
  },
});

/** The request is signed as Standard Webhooks specifies. */
const webhookReceiver = ({ url, key }: Webhook, now: () => number): Receiver => ({
  name: "webhook",
  async deliver({ id, events }, context, timeoutMs) {
    const list = events.map(({ json }) => json);
    const data = withJsonField(context, "events", `[${list}]`);
    const body = withJsonField(
      { type: "events", timestamp: new Date(now()).toISOString() },
      "data",
      data,
    );
    const timestamp = `${Math.floor(now() / 1000)}`;
    const algorithm = { name: "HMAC", hash: "SHA-256" };
    const imported = await crypto.subtle.importKey("raw", key, algorithm, false, ["sign"]);
    const mac = await crypto.subtle.sign("HMAC", imported, toUtf8(`${id}.${timestamp}.${body}`));
    const headers = {
      "Content-Type": "application/json",
      "webhook-id": id,
      "webhook-timestamp": timestamp,
      "webhook-signature": `v1,${toBase64(new Uint8Array(mac))}`,
    };
    return post(url, { headers, body }, timeoutMs);
  },
});

export const receiversOf = ({ hooks, webhook }: Owner, now: () => number): Receiver[] => [
  ...(hooks.onEvents ? [hookReceiver(hooks)] : []),
  ...(webhook ? [webhookReceiver(webhook, now)] : []),
];
