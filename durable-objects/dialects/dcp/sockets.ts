/** The DCP relay's two kinds of socket: a vault's and an agent's. */
import { randomId } from "../../../protocol/bytes.ts";
import { checkWritable } from "../../shared/faults.ts";
import { checkSize, isRecord, parseObject } from "../../shared/json.ts";
import type { GuestDialect } from "../dialect.ts";
import { frameOf, RelayError, refusalOf, translate } from "./errors.ts";
import {
  type DcpSession,
  type DcpState,
  handOverWaiting,
  respond,
  submit,
  VAULT,
  vaultOf,
  withdraw,
} from "./exchange.ts";
import { register } from "./registration.ts";

async function takeVault(session: DcpSession, payload: unknown): Promise<void> {
  const { room, state } = session;
  const id = await register(room, state.vault, payload);
  if (!session.isOpen()) return;
  // An older socket stays open. If it were closed, the two would evict each other for ever.
  state.turn = (vaultOf(room)?.state.turn ?? 0) + 1;
  session.save();
  room.groups.add(session, VAULT);
  session.write(frameOf("ack", { vault_id: id, registered: true }));
  handOverWaiting(room, session);
}

async function handle(session: DcpSession, type: unknown, payload: unknown): Promise<void> {
  const { room, state } = session;
  const isVault = state.role === "vault";
  if (type !== "heartbeat") checkWritable(session);
  if (type === "heartbeat") {
    session.write(frameOf("heartbeat", { timestamp: new Date(room.now()).toISOString() }));
  } else if (type === "response") {
    if (!session.groups?.includes(VAULT)) {
      throw new RelayError("RELAY_UNAUTHORIZED", "Only a registered socket may respond");
    }
    session.write(frameOf("ack", { request_id: respond(room, payload), stored: true }));
  } else if (type === "register" && isVault) {
    await takeVault(session, payload);
  } else if (type === "unregister" && isVault) {
    room.groups.remove(session, VAULT);
  } else if (type === "request" && !isVault) {
    const { id, response } = submit(room, state.vault, payload, session.groups?.[0]);
    if (response) session.write(frameOf("response", response));
    else session.write(frameOf("ack", { request_id: id, accepted: true }));
  } else {
    throw new RelayError(
      "RELAY_INVALID_ENVELOPE",
      `This is no frame for the ${state.role}'s socket`,
    );
  }
}

export const dcpSockets: GuestDialect<DcpState, DcpState> = {
  serves: "guests",
  // Over two of its heartbeats.
  silenceMs: 75_000,
  initial: (params) => params,

  open(session, { role }) {
    if (role === "agent") session.room.groups.add(session, `agent ${randomId()}`);
  },

  async onFrame(session, data) {
    let id: unknown;
    try {
      const { type, payload } = parseObject(data);
      id = isRecord(payload) ? payload.request_id : undefined;
      checkSize(data, session.room.limits.MAX_MESSAGE_BYTES);
      await handle(session, type, payload);
    } catch (error) {
      const request_id = typeof id === "string" ? id.slice(0, 256) : undefined;
      session.write(frameOf("error", { ...refusalOf(error), request_id }));
    }
  },

  closed({ room, state, groups: [agent] = [] }) {
    if (state.role === "agent" && agent) withdraw(room, agent);
  },

  farewell: (error) => frameOf("error", translate(error)),
};
