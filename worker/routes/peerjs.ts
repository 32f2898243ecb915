/** PeerJS. Its `key` is no secret, and is ignored. */

import { sha256, toHex, toUtf8 } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { admit, type Grant } from "../access.ts";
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

/**
 * An assigned id is a UUID of version 8, so that it is not taken for anybody's name. It ends with a hash
 * of its beginning and of its holder's `sub`, so that nobody else can take it. Version 0.2 gave out ids
 * with no hash, which lack this mark.
 */
const ASSIGNED = /^[\da-f]{8}-[\da-f]{4}-8[\da-f-]{21}$/;
const MARK = "-8b0d-";
const MARK_AT = 13;
const HASHED_AT = 24;

async function completed(start: string, { sub, rights }: Grant): Promise<string> {
  // Holders with no `sub` cannot be told apart, but one that may not send is not one that may.
  const holder = JSON.stringify([start, sub ?? !rights.readOnly]);
  return start + toHex(await sha256(toUtf8(holder))).slice(0, 12);
}

function assignId(grant: Grant): Promise<string> {
  const uuid = crypto.randomUUID();
  return completed(
    uuid.slice(0, MARK_AT) + MARK + uuid.slice(MARK_AT + MARK.length, HASHED_AT),
    grant,
  );
}

async function isOwnId(id: string, grant: Grant): Promise<boolean> {
  if (id === grant.sub) return true;
  if (!ASSIGNED.test(id)) return false;
  if (!id.startsWith(MARK, MARK_AT)) return !grant.rights.readOnly;
  return id === (await completed(id.slice(0, HASHED_AT), grant));
}

async function socket(c: Context): Promise<Response> {
  const room = nameInPath(c, "space", "space");
  const { id = "", token = "", key } = c.req.query();
  if (!key || [id, token].some(({ length }) => !length || length > MAX_LENGTH)) {
    const message = `Give a key, and an id and a token of 1 to ${MAX_LENGTH} characters`;
    throw new SignalboxError("bad_request", message);
  }
  const grant = await admit(c, { kind: "peerjs", room, id });
  const { rights, sub } = grant;
  // Apps make up ids as they like, so only claims that name their holder, or let it send nothing, limit them.
  if ((sub !== undefined || rights.readOnly) && !(await isOwnId(id, grant))) {
    const message = "The id must be the token's `sub`, or one that the server has assigned to it";
    throw new SignalboxError("forbidden", message);
  }
  const ticket = { dialect: "peerjs", params: { id, token } } as const;
  return handOver(c, roomNamed(c, room, rights, "peerjs"), ticket);
}

async function admitted(c: Context): Promise<Grant & { room: string }> {
  const room = nameInPath(c, "space", "space");
  return { ...(await admit(c, { kind: "peerjs", room })), room };
}

export function addPeerJsRoutes(app: Routes): void {
  app.get("/peerjs/:space/peerjs", socket);

  app.on("GET", ["/peerjs/:space", "/peerjs/:space/"], async (c) => {
    await admitted(c);
    return c.json(ABOUT, 200, API_HEADERS);
  });

  app.get("/peerjs/:space/:key/id", async (c) => {
    return c.text(await assignId(await admitted(c)), 200, API_HEADERS);
  });

  app.get("/peerjs/:space/:key/peers", async (c) => {
    const { room, rights } = await admitted(c);
    if (!c.var.signalbox.listPeers) {
      throw new SignalboxError("unauthorized", "Listing peers is off. Set PEERJS_LIST_PEERS to on");
    }
    return ask(roomNamed(c, room, rights, "peerjs"), {
      dialect: "peerjs",
      request: "peers",
      input: null,
    });
  });
}
