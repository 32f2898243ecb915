/** The socket of NoisyTransfer's clients, whose base URL ends in `/ws`, in `/ws/` or in the host. */
import { SignalboxError } from "../../protocol/errors.ts";
import { checkName } from "../../protocol/names.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { handOver, roomNamed } from "../objects.ts";

async function connect(c: Context): Promise<Response> {
  const room = checkName(c.req.query("appID"), "room name, in ?appID=,");
  const side = c.req.query("side");
  if (side !== "A" && side !== "B")
    throw new SignalboxError("bad_request", "?side= must be A or B");
  const { expires } = await admit(c, { kind: "room", room, id: side });
  const params = { side, mailbox: c.req.query("sid") !== undefined } as const;
  return handOver(c, roomNamed(c, room), { dialect: "noisytransfer", params, expires });
}

export function addNoisyTransferRoutes(app: Routes): void {
  app.on("GET", ["/ws", "/ws/"], connect);
  app.on("GET", ["/", "//"], (c, next) =>
    c.req.query("appID") === undefined ? next() : connect(c),
  );
}
