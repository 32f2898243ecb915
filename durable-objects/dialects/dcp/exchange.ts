/** Requests and their responses, whichever way they come. The payloads are never opened. */
import * as v from "valibot";
import { parse } from "../../shared/schemas.ts";
import type { GuestRoom, SessionOfGuest } from "../dialect.ts";
import { frameOf, RelayError } from "./errors.ts";

export interface DcpState {
  vault: string;
  role: "vault" | "agent";
  /** Of the sockets that have registered, the one with the highest gets new requests. */
  turn?: number;
}

export type DcpSession = SessionOfGuest<DcpState>;

const LIFE_MS = 5 * 60_000;
/** How long a request waits for its vault. Its caller gives up after 30 s. */
const PATIENCE_MS = 15_000;
/** How long the id of a request that a vault has had is remembered. */
const RAN_MS = 24 * 3_600_000;
const MAX_UNANSWERED = 100;
/** All that waits goes out at once when the vault returns, and must not overrun its socket. */
const MAX_WAITING_BYTES = 8 << 20;
/** How many of the sockets that have sent one request get its response. */
const MAX_AGENTS = 8;
const UNANSWERED = "request ";

/** The group that holds the registered sockets. */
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

interface Unanswered {
  /** Once it has gone to the vault, only its id. */
  request: { request_id: string };
  expires: number;
  /** The groups of the sockets that await the response. */
  agents: string[];
  /** Set while no socket has had it. Version 1 did not note that, so its requests count as sent. */
  waitsUntil?: number | undefined;
}

const isAbandoned = (room: GuestRoom, { waitsUntil = Infinity }: Unanswered): boolean =>
  waitsUntil <= room.now();

const notConnected = (): RelayError =>
  new RelayError(
    "RELAY_VAULT_NOT_CONNECTED",
    "The vault did not connect, and will not get this request",
  );

const unknown = (): RelayError =>
  new RelayError(
    "RELAY_TIMEOUT",
    "The request is unknown, or has expired. If it was accepted, it may have run",
  );

function tellAgents(
  room: GuestRoom,
  { request, agents }: Unanswered,
  { code, message }: RelayError,
): void {
  const frame = frameOf("error", { code, message, request_id: request.request_id });
  for (const agent of agents) room.groups.send(agent, frame);
}

/** The socket that registered last, of those whose heartbeats still come. */
export const vaultOf = (room: GuestRoom): DcpSession | undefined =>
  room.groups
    .members<DcpSession>(VAULT)
    .filter((socket) => socket.lapsesAt() > room.now())
    .sort((a, b) => (b.state.turn ?? 0) - (a.state.turn ?? 0))[0];

/** A request may move money, and a vault drops no repeats. So that it was sent is stored first. */
function handOver(
  { records }: GuestRoom,
  vault: DcpSession,
  unanswered: Unanswered,
  series?: string,
): void {
  const { request, expires, agents } = unanswered;
  const { request_id } = request;
  records.put(
    UNANSWERED + request_id,
    { request: { request_id }, expires, agents },
    expires,
    series,
  );
  records.put(`ran ${request_id}`, true, expires + RAN_MS);
  vault.write(frameOf("request", request));
}

/** Drops the oldest until there is space for one more of this size. */
function makeSpace(room: GuestRoom, size: number): void {
  const { records, limits } = room;
  const maxBytes = Math.min(limits.MAX_MAILBOX_BYTES, MAX_WAITING_BYTES);
  const isFull = (): boolean => {
    const { count, bytes } = records.measure(UNANSWERED);
    return count >= MAX_UNANSWERED || bytes + size > maxBytes;
  };
  for (const oldest of isFull() ? records.list<Unanswered>(UNANSWERED) : []) {
    records.delete(UNANSWERED + oldest.request.request_id);
    const fate = oldest.waitsUntil ? "will not get it" : "has it, and may yet run it";
    const message = `Too many requests are unanswered, and this was the oldest. The vault ${fate}`;
    if (!isAbandoned(room, oldest))
      tellAgents(room, oldest, new RelayError("RELAY_TIMEOUT", message));
    if (!isFull()) return;
  }
}

function awaitVault(room: GuestRoom, unanswered: Unanswered): void {
  const key = UNANSWERED + unanswered.request.request_id;
  const waitsUntil = room.now() + PATIENCE_MS;
  room.records.put(key, { ...unanswered, waitsUntil }, unanswered.expires, UNANSWERED);
  setTimeout(() => {
    const still = room.records.get<Unanswered>(key);
    if (still?.waitsUntil === waitsUntil) tellAgents(room, still, notConnected());
  }, PATIENCE_MS);
}

/** Stores a request and passes it on, or gives the response that it has had already. */
export function submit(
  room: GuestRoom,
  vault: string,
  payload: unknown,
  agent?: string,
): { id: string; response: unknown } {
  const { records } = room;
  const request = parse(requestSchema, payload, "request");
  const id = request.request_id;
  if (request.vault_id.normalize() !== vault) {
    throw new RelayError("RELAY_INVALID_ENVELOPE", "vault_id must be the one in the URL");
  }
  const response = records.get(`response ${id}`);
  if (response) return { id, response };

  const earlier = records.get<Unanswered>(UNANSWERED + id);
  // One that never reached the vault may be sent again.
  if (earlier ? !isAbandoned(room, earlier) : records.get(`ran ${id}`)) {
    // An agent that has reconnected still gets the response.
    if (earlier && agent && !earlier.agents.includes(agent)) {
      const agents = [...earlier.agents, agent].slice(-MAX_AGENTS);
      records.put(UNANSWERED + id, { ...earlier, agents }, earlier.expires);
    }
    throw new RelayError("RELAY_DUPLICATE_REQUEST", "This request has been accepted already");
  }

  const expires = Math.min(Date.parse(request.expires_at), room.now() + LIFE_MS);
  if (expires <= room.now()) throw new RelayError("RELAY_MESSAGE_EXPIRED", "expires_at has passed");
  if (earlier) records.delete(UNANSWERED + id);
  const socket = vaultOf(room);
  makeSpace(room, socket ? 0 : JSON.stringify(request).length);
  const unanswered = { request, expires, agents: agent ? [agent] : [] };
  if (socket) handOver(room, socket, unanswered, UNANSWERED);
  else awaitVault(room, unanswered);
  return { id, response: undefined };
}

/** Gives a vault that has just registered the requests that no socket has had. */
export function handOverWaiting(room: GuestRoom, vault: DcpSession): void {
  for (const each of room.records.list<Unanswered>(UNANSWERED)) {
    if (each.waitsUntil && !isAbandoned(room, each) && vault.isOpen()) handOver(room, vault, each);
  }
}

/** An agent's socket has closed. What waits for the vault on its behalf alone must not run. */
export function withdraw(room: GuestRoom, agent: string): void {
  for (const each of room.records.list<Unanswered>(UNANSWERED)) {
    if (!each.waitsUntil || isAbandoned(room, each) || !each.agents.includes(agent)) continue;
    const agents = each.agents.filter((other) => other !== agent);
    const waitsUntil = agents.length ? each.waitsUntil : room.now();
    room.records.put(
      UNANSWERED + each.request.request_id,
      { ...each, agents, waitsUntil },
      each.expires,
    );
  }
}

/** Stores the vault's response and passes it on. Of two to one request, the first stands. */
export function respond(room: GuestRoom, payload: unknown): string {
  const { records } = room;
  const response = parse(responseSchema, payload, "response");
  const id = response.request_id;
  if (records.get(`response ${id}`)) return id;
  const unanswered = records.get<Unanswered>(UNANSWERED + id);
  if (!unanswered && !records.get(`ran ${id}`)) throw unknown();
  records.put(`response ${id}`, response, room.now() + LIFE_MS);
  records.delete(UNANSWERED + id);
  for (const agent of unanswered?.agents ?? [])
    room.groups.send(agent, frameOf("response", response));
  return id;
}

/** The response, or undefined while the request is unanswered. */
export function responseTo(room: GuestRoom, id: string): unknown {
  const response = room.records.get(`response ${id}`);
  if (response) return response;
  const unanswered = room.records.get<Unanswered>(UNANSWERED + id);
  if (!unanswered) throw unknown();
  if (isAbandoned(room, unanswered)) throw notConnected();
  return undefined;
}
