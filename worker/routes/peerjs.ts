/** PeerJS. Its `key` is no secret, and is ignored. */
import { SignalboxError } from "../../protocol/errors.ts";
import { assignPeerId, isAssignedPeerId } from "../../protocol/names.ts";
import { admit, authenticate } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { ask, handOver, roomNamed } from "../objects.ts";
import { nameInPath } from "../requests.ts";
import { API_HEADERS } from "../responses.ts";

const MAX_LENGTH = 1024;
/** Health checks, and apps that look for a server, expect these very words. */
const ABOUT = {
  name: "PeerJS Server",
  description: "A server side element to broker connections between PeerJS clients.",
  website: "https://peerjs.com/",
};

export const isPeerJsSocket = (c: Context): boolean => /\/peerjs\/[^/]+\/peerjs$/.test(c.req.path);

async function socket(c: Context): Promise<Response> {
  const room = nameInPath(c, "space", "space");
  const { id = "", token = "", key } = c.req.query();
  if (!key || [id, token].some(({ length }) => !length || length > MAX_LENGTH)) {
    const message = `Give a key, and an id and a token of 1 to ${MAX_LENGTH} characters`;
    throw new SignalboxError("bad_request", message);
  }
  const shown = await authenticate(c, room);
  // Apps make up ids as they like, so only a token that names its holder limits them.
  const isFree = shown.claims?.sub === undefined || isAssignedPeerId(id);
  const claims = shown.claims && isFree ? { ...shown.claims, sub: id } : shown.claims;
  const { rights } = await admit(c, { kind: "peerjs", room, id }, { ...shown, claims });
  const ticket = { dialect: "peerjs", params: { id, token }, ...rights } as const;
  return handOver(c, roomNamed(c, room, "peerjs"), ticket);
}

async function admitted(c: Context): Promise<string> {
  const room = nameInPath(c, "space", "space");
  await admit(c, { kind: "peerjs", room });
  return room;
}

export function addPeerJsRoutes(app: Routes): void {
  app.get("/peerjs/:space/peerjs", socket);

  app.on("GET", ["/peerjs/:space", "/peerjs/:space/"], async (c) => {
    await admitted(c);
    return c.json(ABOUT, 200, API_HEADERS);
  });

  app.get("/peerjs/:space/:key/id", async (c) => {
    await admitted(c);
    return c.text(assignPeerId(), 200, API_HEADERS);
  });

  app.get("/peerjs/:space/:key/peers", async (c) => {
    const room = await admitted(c);
    if (!c.var.signalbox.listPeers) {
      throw new SignalboxError("unauthorized", "Listing peers is off. Set PEERJS_LIST_PEERS to on");
    }
    return ask(roomNamed(c, room, "peerjs"), { dialect: "peerjs", request: "peers", input: null });
  });
}
