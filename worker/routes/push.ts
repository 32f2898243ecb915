/** Web Push: the deployment's public key, and a member's subscriptions. */
import * as v from "valibot";
import type { Vapid } from "../../durable-objects/shared/notify-settings.ts";
import { rightsOf } from "../../durable-objects/shared/rights.ts";
import { bytes } from "../../durable-objects/shared/schemas.ts";
import { checkTarget, signingKeyOf } from "../../durable-objects/shared/web-push.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { checkFeedName } from "../../protocol/feeds.ts";
import type { Context, Routes } from "../context.ts";
import { ask, roomNamed } from "../objects.ts";
import { API_HEADERS } from "../responses.ts";
import type { RoomStub } from "../room-stub.ts";
import { parseBody, readRequest, SMALL_BODY_BYTES } from "./polling.ts";
import { ticketFor } from "./rooms.ts";

const MAX_LABELS = 256;

const endpoint = v.pipe(v.string(), v.maxLength(2048));
const key = v.pipe(v.string(), v.maxLength(128));
const enabling = v.object({
  hello: bytes,
  subscription: v.object({ endpoint, keys: v.object({ p256dh: key, auth: key }) }),
  labels: v.optional(v.pipe(v.array(v.string()), v.maxLength(MAX_LABELS)), []),
});
const disabling = v.object({ hello: bytes, endpoint: v.optional(endpoint) });

async function requireVapid(c: Context): Promise<Vapid> {
  const { vapid } = c.var.signalbox;
  if (vapid) return signingKeyOf(vapid).then(() => vapid);
  const message =
    "Push is off. Set VAPID_PUBLIC_KEY, VAPID_PRIVATE_KEY and VAPID_SUBJECT on the server";
  throw new SignalboxError("not_found", message);
}

/** Admits the member whose hello is in the body. */
async function readAdmitted<Body extends { hello: Uint8Array }>(
  c: Context,
  schema: v.GenericSchema<unknown, Body>,
): Promise<{ room: RoomStub; member: { id: string; user?: string | undefined }; given: Body }> {
  const { room, credentials, body } = await readRequest(c, SMALL_BODY_BYTES, "a push subscription");
  const given = parseBody(schema, body);
  const ticket = await ticketFor(c, room, given.hello, credentials);
  const { id, user } = ticket.params;
  return { room: roomNamed(c, room, rightsOf(ticket)), member: { id, user }, given };
}

export function addPushRoutes(app: Routes): void {
  app.get("/v1/push/key", async (c) =>
    c.json({ key: (await requireVapid(c)).publicKey }, 200, API_HEADERS),
  );

  app.post("/v1/rooms/:room/push/enable", async (c) => {
    const { room, member, given } = await readAdmitted(c, enabling);
    await checkTarget(given.subscription, await requireVapid(c));
    const labels = given.labels.map((label) => checkFeedName({ label }).label ?? "");
    const input = { member, target: given.subscription, labels };
    return ask(room, { dialect: "push", request: "enable", input });
  });

  app.post("/v1/rooms/:room/push/disable", async (c) => {
    const { room, member, given } = await readAdmitted(c, disabling);
    const input = { member, endpoint: given.endpoint };
    return ask(room, { dialect: "push", request: "disable", input });
  });
}
