/** Requests and their responses, whichever way they come. The payloads are never opened. */
import * as v from "valibot";
import type { Client, GuestOf, RoomView } from "../../connection/dialect.ts";
import type { Job } from "../../log/meter.ts";
import type { Guest } from "../../room/groups.ts";
import { parse } from "../../shared/schemas.ts";
import type { WireData } from "../../shared/sockets.ts";
import { frameOf, RelayError } from "./errors.ts";

export interface DcpState {
  vault: string;
  role: "vault" | "agent";
  /** Of the sockets that have registered, the one with the highest gets new requests. */
  turn?: number;
}

const LIFE_MS = 5 * 60_000;
/** How long the id of a request that a vault has had is remembered. */
const RAN_MS = 24 * 3_600_000;
const MAX_UNANSWERED = 100;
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
  request: { request_id: string };
  expires: number;
  /** The groups of the sockets that await the response. */
  agents: string[];
  /** Version 0.2 set this on a request that it kept for an absent vault. Such a one never runs. */
  waitsUntil?: number | undefined;
}

const notConnected = (): RelayError =>
  new RelayError(
    "RELAY_VAULT_NOT_CONNECTED",
    "The vault is not connected, and will not get this request",
  );

const unknown = (): RelayError =>
  new RelayError(
    "RELAY_TIMEOUT",
    "The request is unknown, or has expired. If it was accepted, it may have run",
  );

const agentsOf = ({ groups }: RoomView, unanswered: Unanswered | undefined): Guest[] =>
  unanswered?.agents.flatMap((agent) => groups.members(agent)) ?? [];

/** The socket that registered last, of those whose heartbeats still come. */
export const vaultOf = (room: RoomView): GuestOf<DcpState> | undefined =>
  room.groups
    .members<GuestOf<DcpState>>(VAULT)
    .filter((socket) => socket.lapsesAt() > room.now())
    .sort((a, b) => (b.state.turn ?? 0) - (a.state.turn ?? 0))[0];

/** Passes a request on, or gives the response that it has had already. */
export function* forward(
  client: Client,
  vaultId: string,
  {
    payload,
    original,
    agent,
  }: { payload: unknown; original: WireData; agent?: string | undefined },
): Job<{ id: string; response: unknown }> {
  const { room } = client;
  const { records } = room;
  // Whoever may not ask learns that first, and nothing of the vault.
  const submit = yield* client.submitFrame({ type: "request", payload }, original);
  const request = parse(requestSchema, payload, "request");
  const id = request.request_id;
  const key = UNANSWERED + id;
  if (request.vault_id.normalize() !== vaultId) {
    throw new RelayError("RELAY_INVALID_ENVELOPE", "vault_id must be the one in the URL");
  }
  const response = records.get(`response ${id}`);
  if (response) return { id, response };

  const earlier = records.get<Unanswered>(key);
  if (earlier ? !earlier.waitsUntil : records.get(`ran ${id}`)) {
    // An agent that has reconnected still gets the response.
    if (earlier && agent && !earlier.agents.includes(agent)) {
      const agents = [...earlier.agents, agent].slice(-MAX_AGENTS);
      submit([], "", [{ key, value: { ...earlier, agents }, expires: earlier.expires }]);
    }
    throw new RelayError("RELAY_DUPLICATE_REQUEST", "This request has been accepted already");
  }

  const expires = Math.min(Date.parse(request.expires_at), room.now() + LIFE_MS);
  if (expires <= room.now()) throw new RelayError("RELAY_MESSAGE_EXPIRED", "expires_at has passed");
  // Any wait could outlast its caller's patience, and a request may move money.
  const vault = vaultOf(room);
  if (!vault) throw notConnected();

  const dropped = records.list<Unanswered>(UNANSWERED).slice(0, 1 - MAX_UNANSWERED);
  const value: Unanswered = { request: { request_id: id }, expires, agents: agent ? [agent] : [] };
  // A vault drops no repeats, so that it was sent is stored first.
  submit([vault], frameOf("request", request), [
    ...dropped.map((oldest) => ({ key: UNANSWERED + oldest.request.request_id })),
    { key, value, expires, series: UNANSWERED },
    { key: `ran ${id}`, value: true, expires: expires + RAN_MS },
  ]);
  for (const oldest of dropped) {
    const message =
      "Too many requests are unanswered, and this was the oldest. The vault has it, and may yet run it";
    const error = { code: "RELAY_TIMEOUT", message, request_id: oldest.request.request_id };
    room.groups.notify(agentsOf(room, oldest), frameOf("error", error));
  }
  return { id, response: undefined };
}

/** Stores the vault's response and passes it on. Of two to one request, the first stands. */
export function* respond(client: Client, payload: unknown, original: WireData): Job<string> {
  const { room } = client;
  const submit = yield* client.submitFrame({ type: "response", payload }, original);
  const response = parse(responseSchema, payload, "response");
  const id = response.request_id;
  if (room.records.get(`response ${id}`)) return id;
  const unanswered = room.records.get<Unanswered>(UNANSWERED + id);
  if (!unanswered && !room.records.get(`ran ${id}`)) throw unknown();
  const records = [
    { key: `response ${id}`, value: response, expires: room.now() + LIFE_MS },
    { key: UNANSWERED + id },
  ];
  const text = frameOf("response", response);
  submit(agentsOf(room, unanswered), text, records);
  return id;
}

/** The response, or undefined while the request is unanswered. */
export function responseTo({ records }: RoomView, id: string): unknown {
  const response = records.get(`response ${id}`);
  if (response) return response;
  const unanswered = records.get<Unanswered>(UNANSWERED + id);
  if (!unanswered) throw unknown();
  if (unanswered.waitsUntil) throw notConnected();
  return undefined;
}
