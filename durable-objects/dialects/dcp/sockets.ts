/** The DCP relay's two kinds of socket: a vault's and an agent's. */
import { randomId } from "../../../protocol/bytes.ts";
import type { GuestDialect, SessionOf } from "../../connection/dialect.ts";
import type { Job } from "../../log/meter.ts";
import { isRecord, parseObject } from "../../shared/json.ts";
import type { WireData } from "../../shared/sockets.ts";
import { frameOf, RelayError, refusalOf, translate } from "./errors.ts";
import { type DcpState, forward, respond, VAULT, vaultOf } from "./exchange.ts";
import { register } from "./registration.ts";

function* handle(
  session: SessionOf<DcpState>,
  { type, payload }: Record<string, unknown>,
  original: WireData,
): Job {
  const { room, state } = session;
  const isVault = state.role === "vault";
  if (type === "heartbeat") {
    session.write(frameOf("heartbeat", { timestamp: new Date(room.now()).toISOString() }));
  } else if (type === "response") {
    if (!session.groups?.includes(VAULT)) {
      throw new RelayError("RELAY_UNAUTHORIZED", "Only a registered socket may respond");
    }
    const request_id = yield* respond(session, payload, original);
    session.write(frameOf("ack", { request_id, stored: true }));
  } else if (type === "register" && isVault) {
    const submit = yield* session.submitFrame({ type, payload }, original);
    const { id, records } = yield* register(room, state.vault, payload);
    const text = frameOf("ack", { vault_id: id, registered: true });
    submit([session], text, records);
    // An older socket stays open. If it were closed, the two would evict each other for ever.
    state.turn = (vaultOf(room)?.state.turn ?? 0) + 1;
    session.save();
    room.groups.add(session, VAULT);
  } else if (type === "unregister" && isVault) {
    room.groups.remove(session, VAULT);
  } else if (type === "request" && !isVault) {
    const { id, response } = yield* forward(session, state.vault, {
      payload,
      original,
      agent: session.groups?.[0],
    });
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

  *onFrame(session, data) {
    let id: unknown;
    try {
      const frame = parseObject(data);
      id = isRecord(frame.payload) ? frame.payload.request_id : undefined;
      yield* handle(session, frame, data);
    } catch (error) {
      const request_id = typeof id === "string" ? id.slice(0, 256) : undefined;
      session.write(frameOf("error", { ...refusalOf(error), request_id }));
    }
  },

  farewell: (error) => frameOf("error", translate(error)),
};
