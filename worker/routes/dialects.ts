/** The sockets of NoisyTransfer, UniWRTC, the topic relay, y-webrtc and the tracker. */
import { SignalboxError } from "../../protocol/errors.ts";
import { checkName } from "../../protocol/names.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { handOver, roomNamed } from "../objects.ts";
import { isAtRoot, nameInPath } from "../requests.ts";

async function noisyTransfer(c: Context): Promise<Response> {
  const room = checkName(c.req.query("appID"), "room name, in ?appID= or ?room=,");
  const side = c.req.query("side");
  if (side !== "A" && side !== "B")
    throw new SignalboxError("bad_request", "?side= must be A or B");
  const { rights } = await admit(c, { kind: "room", room, id: side });
  const params = { side, mailbox: c.req.query("sid") !== undefined } as const;
  return handOver(c, roomNamed(c, room, rights), { dialect: "noisytransfer", params });
}

async function uniwrtc(c: Context, room: string): Promise<Response> {
  const { rights, isLimited, sub = "" } = await admit(c, { kind: "uniwrtc", room });
  const params = { onlyId: isLimited ? sub : undefined };
  return handOver(c, roomNamed(c, room, rights, "uniwrtc"), { dialect: "uniwrtc", params });
}

/** For a dialect whose sockets need nothing but a space. */
async function plainSpace(
  c: Context,
  dialect: "topics" | "y-webrtc" | "tracker",
): Promise<Response> {
  const room = nameInPath(c, "space", "space");
  const { rights } = await admit(c, { kind: dialect, room });
  return handOver(c, roomNamed(c, room, rights, dialect), { dialect, params: null });
}

export function addDialectRoutes(app: Routes): void {
  const has = (c: Context, name: string): boolean => c.req.query(name) !== undefined;
  app.on("GET", ["/ws", "/ws/"], (c) =>
    has(c, "room") && !has(c, "appID")
      ? uniwrtc(c, checkName(c.req.query("room"), "space, in ?room=,"))
      : noisyTransfer(c),
  );
  // NoisyTransfer's base URL may be the bare host.
  app.get("/*", (c, next) => (has(c, "appID") && isAtRoot(c) ? noisyTransfer(c) : next()));
  app.on("GET", ["/uniwrtc/:space", "/uniwrtc/:space/"], (c) =>
    uniwrtc(c, nameInPath(c, "space", "space")),
  );
  for (const dialect of ["topics", "y-webrtc", "tracker"] as const) {
    app.on("GET", [`/${dialect}/:space`, `/${dialect}/:space/`], (c) => plainSpace(c, dialect));
  }
}
