/** Requests and their responses, whichever way they come. The payloads are never opened. */
import * as v from "valibot";
import { parse } from "../../shared/schemas.ts";
import type { GuestRoom } from "../dialect.ts";
import { frameOf, RelayError } from "./errors.ts";

const LIFE_MS = 5 * 60_000;
const MAX_WAITING = 100;
/** All that waits goes out at once when the vault returns, and must not overrun its socket. */
const MAX_WAITING_BYTES = 8 << 20;
/** How many of the sockets that have sent one request get its response. */
const MAX_AGENTS = 8;
const WAITING = "request ";

/** The group that holds the registered socket. */
export const VAULT = "vault";

const filled = v.pipe(v.string(), v.nonEmpty());
const requestId = v.pipe(
  filled,
  v.maxLength(256),
  v.check((id) => id.isWellFormed()),
);
const requestSchema = v.looseObject({
  version: v.literal("1"),
  vault_id: filled,
  request_id: requestId,
  action_type: v.picklist(["sign", "read", "write", "budget"]),
  encrypted_payload: filled,
  expires_at: v.pipe(
    filled,
    v.check((time) => !Number.isNaN(Date.parse(time))),
  ),
});
const responseSchema = v.looseObject({ request_id: requestId, encrypted_payload: filled });

interface Waiting {
  request: unknown;
  expires: number;
  /** The groups of the sockets that await the response. */
  agents: string[];
}

/** Stores a request and passes it on, or gives the response that it has had already. */
export function submit(
  room: GuestRoom,
  vault: string,
  payload: unknown,
  agent?: string,
): { id: string; response: unknown } {
  const { records, limits } = room;
  const request = parse(requestSchema, payload, "request");
  const id = request.request_id;
  if (request.vault_id.normalize() !== vault) {
    throw new RelayError("RELAY_INVALID_ENVELOPE", "vault_id must be the one in the URL");
  }
  const response = records.get(`response ${id}`);
  if (response) return { id, response };

  const earlier = records.get<Waiting>(WAITING + id);
  if (earlier) {
    // An agent that has reconnected still gets the response.
    if (agent && !earlier.agents.includes(agent)) {
      const agents = [...earlier.agents, agent].slice(-MAX_AGENTS);
      records.put(WAITING + id, { ...earlier, agents }, earlier.expires);
    }
    throw new RelayError("RELAY_DUPLICATE_REQUEST", "This request is waiting for its response");
  }

  const expires = Math.min(Date.parse(request.expires_at), room.now() + LIFE_MS);
  if (expires <= room.now()) throw new RelayError("RELAY_MESSAGE_EXPIRED", "expires_at has passed");
  const frame = frameOf("request", request);
  const { count, bytes } = records.measure(WAITING);
  const maxBytes = Math.min(limits.MAX_MAILBOX_BYTES, MAX_WAITING_BYTES);
  if (count >= MAX_WAITING || (count && bytes + frame.length > maxBytes)) {
    const limit = `${MAX_WAITING} requests, or ${maxBytes} bytes`;
    throw new RelayError("RELAY_RATE_LIMITED", `At most ${limit} may wait. Try again later`);
  }
  const waiting: Waiting = { request, expires, agents: agent ? [agent] : [] };
  records.put(WAITING + id, waiting, expires, WAITING);
  room.groups.send(VAULT, frame);
  return { id, response: undefined };
}

const unknown = (): RelayError =>
  new RelayError("RELAY_TIMEOUT", "The request is unknown, or has expired. Send a new one");

/** Stores the vault's response and passes it on. Of two to one request, the first stands. */
export function respond(room: GuestRoom, payload: unknown): string {
  const { records } = room;
  const response = parse(responseSchema, payload, "response");
  const id = response.request_id;
  if (records.get(`response ${id}`)) return id;
  const waiting = records.get<Waiting>(WAITING + id);
  if (!waiting) throw unknown();
  records.put(`response ${id}`, response, room.now() + LIFE_MS);
  records.delete(WAITING + id);
  for (const agent of waiting.agents) room.groups.send(agent, frameOf("response", response));
  return id;
}

/** The response, or undefined while the request waits. */
export function responseTo({ records }: GuestRoom, id: string): unknown {
  const response = records.get(`response ${id}`);
  if (!response && !records.get(WAITING + id)) throw unknown();
  return response;
}

export const waitingRequests = ({ records }: GuestRoom): unknown[] =>
  records.list<Waiting>(WAITING).map(({ request }) => request);
