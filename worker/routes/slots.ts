/** Handshake slots. Their clients' exact habits are unconfirmed, so these routes are liberal. */
import type { Next } from "hono";
import { ENTRANCE_HEADER, EXPIRES_HEADER } from "../../durable-objects/shared/headers.ts";
import { checkWritable } from "../../durable-objects/shared/rights.ts";
import { upgraded } from "../../durable-objects/shared/sockets.ts";
import { toBase64 } from "../../protocol/bytes.ts";
import { PROTOCOL } from "../../protocol/frames.ts";
import { checkSlotAddress } from "../../protocol/names.ts";
import { encodeValue } from "../../protocol/value.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { errorResponse } from "../errors.ts";
import { binding } from "../objects.ts";
import { isUpgrade, readBody, subprotocols } from "../requests.ts";
import { API_HEADERS } from "../responses.ts";

/** Proxies that compress weaken ETags, so `W/` is ignored. */
const matches = (header: string | undefined, etag: string): boolean =>
  header?.split(",").some((item) => ["*", etag].includes(item.trim().replace(/^W\//, ""))) ?? false;

async function serve(c: Context, next: Next): Promise<Response | undefined> {
  const given = c.req.param("address") ?? "";
  const reading = c.req.method === "GET" || c.req.method === "HEAD";
  // To a poller 404 means "not yet", so anything that was meant as an address gets a 400.
  if (reading && given.length < 32 && !/^[0-9a-f]+$/i.test(given)) return void (await next());
  const address = checkSlotAddress(given);
  const { rights } = await admit(c, { kind: "slot", room: address });
  if (!reading) checkWritable(rights);
  const slot = binding(c, "SIGNALBOX_SLOTS").getByName(address);

  if (isUpgrade(c)) {
    const headers = {
      Upgrade: "websocket",
      [EXPIRES_HEADER]: `${rights.expires ?? 0}`,
      [ENTRANCE_HEADER]: toBase64(encodeValue(rights)),
    };
    const response = await slot.fetch("https://slot/", { headers });
    return subprotocols(c).includes(PROTOCOL) ? upgraded(response.webSocket) : response;
  }
  if (c.req.method === "DELETE") {
    await slot.clear();
    return c.body(null, 204, API_HEADERS);
  }
  if (!reading) {
    const body = await readBody(c, c.var.signalbox.limits.MAX_SLOT_BYTES, "MAX_SLOT_BYTES");
    return c.body(null, 204, { ...API_HEADERS, ETag: await slot.write(body) });
  }

  const value = await slot.read();
  // Not thrown: an empty slot is a poller's everyday answer, and no refusal to log.
  if (!value)
    return errorResponse(c, { code: "not_found", message: "Nothing is in this slot yet" });
  const headers = { ...API_HEADERS, ETag: value.etag };
  if (matches(c.req.header("If-None-Match"), value.etag)) return c.body(null, 304, headers);
  // Never the writer's own content type: that would let anyone serve a page from this origin.
  return c.body(value.body, 200, { ...headers, "Content-Type": "application/octet-stream" });
}

export function addSlotRoutes(app: Routes): void {
  const paths = ["/:address", "/:address/", "//:address", "//:address/"];
  app.on(["GET", "PUT", "POST", "DELETE"], paths, serve);
}
