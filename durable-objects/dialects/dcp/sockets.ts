/** The DCP relay's two kinds of socket: a vault's and an agent's. */
import { randomId } from "../../../protocol/bytes.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import type { Dialect, Line } from "../dialect.ts";
import { checkSize, isRecord, parseObject } from "../json.ts";
import { frameOf, RelayError, refusalOf, translate } from "./errors.ts";
import { respond, submit, VAULT, waitingRequests } from "./exchange.ts";
import { register } from "./registration.ts";

export interface DcpParams {
  vault: string;
  role: "vault" | "agent";
}

type DcpLine = Line<DcpParams>;

async function takeVault(line: DcpLine, payload: unknown): Promise<void> {
  const { room, state } = line;
  const id = await register(room, state.vault, payload);
  if (!line.isOpen()) return;
  for (const holder of room.groups.members<DcpLine>(VAULT)) {
    if (holder !== line)
      holder.end(new SignalboxError("replaced", "A newer socket has this vault"));
  }
  room.groups.add(line, VAULT);
  line.write(frameOf("ack", { vault_id: id, registered: true }));
  for (const request of waitingRequests(room)) line.write(frameOf("request", request));
}

async function handle(line: DcpLine, type: unknown, payload: unknown): Promise<void> {
  const { room, state } = line;
  const isVault = state.role === "vault";
  if (type === "heartbeat") {
    line.write(frameOf("heartbeat", { timestamp: new Date(room.now()).toISOString() }));
  } else if (type === "response") {
    if (!line.groups?.includes(VAULT)) {
      throw new RelayError("RELAY_UNAUTHORIZED", "Only the registered socket may respond");
    }
    line.write(frameOf("ack", { request_id: respond(room, payload), stored: true }));
  } else if (type === "register" && isVault) {
    await takeVault(line, payload);
  } else if (type === "unregister" && isVault) {
    room.groups.remove(line, VAULT);
  } else if (type === "request" && !isVault) {
    const { id, response } = submit(room, state.vault, payload, line.groups?.[0]);
    if (response) line.write(frameOf("response", response));
    else line.write(frameOf("ack", { request_id: id, accepted: true }));
  } else {
    throw new RelayError(
      "RELAY_INVALID_ENVELOPE",
      `This is no frame for the ${state.role}'s socket`,
    );
  }
}

export const dcp: Dialect<DcpParams, DcpParams> = {
  initial: (params) => params,
  guests: true,

  open(line, { role }) {
    if (role === "agent") line.room.groups.add(line, `agent ${randomId()}`);
  },

  async receive(line, data) {
    let id: unknown;
    try {
      const { type, payload } = parseObject(data);
      id = isRecord(payload) ? payload.request_id : undefined;
      checkSize(data, line.room.limits.MAX_MESSAGE_BYTES);
      await handle(line, type, payload);
    } catch (error) {
      const request_id = typeof id === "string" ? id.slice(0, 256) : undefined;
      line.write(frameOf("error", { ...refusalOf(error), request_id }));
    }
  },

  farewell: (error) => frameOf("error", translate(error)),
};
