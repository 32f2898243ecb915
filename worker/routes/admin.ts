/** For the operator: a room's statistics, deletions and revocations. Without `ADMIN_TOKEN` they are absent. */
import type { Next } from "hono";
import { timingSafeEqual } from "hono/utils/buffer";
import { SignalboxError } from "../../protocol/errors.ts";
import type { Context, Routes } from "../context.ts";
import { roomNamed, SPACES } from "../objects.ts";
import { limitRequests } from "../rates.ts";
import { bearerToken, nameInPath, wholeNumber } from "../requests.ts";
import { API_HEADERS } from "../responses.ts";
import type { RoomStub } from "../room-stub.ts";
import { feedInQuery } from "./plain.ts";
import { roomInPath } from "./rooms.ts";

const guarded =
  (serve: (c: Context) => Promise<Response>) =>
  async (c: Context, next: Next): Promise<Response | undefined> => {
    const { adminToken } = c.var.signalbox;
    if (!adminToken) return void (await next());
    await limitRequests(c);
    if (!(await timingSafeEqual(bearerToken(c) ?? "", adminToken))) {
      throw new SignalboxError("unauthorized", "Send the server's ADMIN_TOKEN as a bearer token");
    }
    return serve(c);
  };

/** A parameter that was ignored would make a deletion take another thing, or more. */
function takesOnly(c: Context, known: string[], hint: string): void {
  if (Object.keys(c.req.query()).every((name) => known.includes(name))) return;
  throw new SignalboxError("bad_request", `This route takes only ${known.join(" and ")}. ${hint}`);
}

function roomInRequest(c: Context): RoomStub {
  const space = SPACES.find((name) => name === (c.req.query("space") ?? "room"));
  if (!space)
    throw new SignalboxError("bad_request", `?space= must be one of ${SPACES.join(", ")}`);
  return roomNamed(c, roomInPath(c), {}, space);
}

async function serveRoom(c: Context): Promise<Response> {
  const room = roomInRequest(c);
  if (c.req.method !== "DELETE") return c.json(await room.statistics(), 200, API_HEADERS);
  takesOnly(c, ["space"], "This would delete the room. A feed is at …/feed");
  await room.destroy();
  return c.body(null, 204);
}

async function deleteFromFeed(c: Context): Promise<Response> {
  takesOnly(c, ["label", "user"], "One entry is at …/feed/<seq>");
  const given = c.req.param("seq");
  const seq = given === undefined ? undefined : wholeNumber(given, "An entry's seq", 1);
  await roomInRequest(c).deleteFromFeed(feedInQuery(c), seq);
  return c.body(null, 204);
}

async function revoke(c: Context): Promise<Response> {
  takesOnly(c, ["erase", "space"], "With ?erase=true, the user's data goes too");
  const erase = c.req.query("erase") ?? "false";
  if (erase !== "true" && erase !== "false")
    throw new SignalboxError("bad_request", "?erase= must be true or false");
  await roomInRequest(c).revoke(nameInPath(c, "user", "user"), erase === "true");
  return c.body(null, 204);
}

export function addAdminRoutes(app: Routes): void {
  const room = "/v1/admin/rooms/:room";
  app.on(["GET", "DELETE"], room, guarded(serveRoom));
  app.on("DELETE", [`${room}/feed`, `${room}/feed/:seq`], guarded(deleteFromFeed));
  app.delete(`${room}/users/:user`, guarded(revoke));
}
