/** For the operator: one room's statistics, and its deletion. Without `ADMIN_TOKEN` they are absent. */
import type { Next } from "hono";
import { timingSafeEqual } from "hono/utils/buffer";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Context, Routes } from "../context.ts";
import { roomNamed, SPACES } from "../objects.ts";
import { limitRequests } from "../rates.ts";
import { bearerToken } from "../requests.ts";
import { API_HEADERS } from "../responses.ts";
import { roomInPath } from "./rooms.ts";

async function serve(c: Context, next: Next): Promise<Response | undefined> {
  const { adminToken } = c.var.signalbox;
  if (!adminToken) return void (await next());
  await limitRequests(c);
  if (!(await timingSafeEqual(bearerToken(c) ?? "", adminToken))) {
    throw new SignalboxError("unauthorized", "Send the server's ADMIN_TOKEN as a bearer token");
  }
  const space = SPACES.find((name) => name === (c.req.query("space") ?? "room"));
  if (!space)
    throw new SignalboxError("bad_request", `?space= must be one of ${SPACES.join(", ")}`);

  const room = roomNamed(c, roomInPath(c), space);
  if (c.req.method !== "DELETE") return c.json(await room.statistics(), 200, API_HEADERS);
  await room.destroy();
  return c.body(null, 204);
}

export function addAdminRoutes(app: Routes): void {
  app.on(["GET", "DELETE"], "/v1/admin/rooms/:room", serve);
}
