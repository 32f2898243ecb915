/** The DCP relay. Its clients append these paths to a base URL, which may end in a slash. */
import { checkWritable, type Rights } from "../../durable-objects/shared/rights.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { ask, handOver, roomNamed } from "../objects.ts";
import { nameInPath, readBody } from "../requests.ts";
import type { RoomStub } from "../room-stub.ts";

const under = (path: string): string[] => [`/dcp/:vault${path}`, `/dcp/:vault/${path}`];

async function admitted(c: Context): Promise<{ vault: string; rights: Rights; room: RoomStub }> {
  const vault = nameInPath(c, "vault", "vault's id");
  const { rights } = await admit(c, { kind: "dcp", room: vault });
  return { vault, rights, room: roomNamed(c, vault, rights, "dcp") };
}

export function addDcpRoutes(app: Routes): void {
  app.on("GET", under("/health"), (c) => c.json({ status: "ok" }));

  for (const [path, role] of [
    ["/ws", "vault"],
    ["/ws-client", "agent"],
  ] as const) {
    app.on("GET", under(path), async (c) => {
      const { vault, room } = await admitted(c);
      return handOver(c, room, { dialect: "dcp", params: { vault, role } });
    });
  }

  app.on("POST", under("/relay/request"), async (c) => {
    const { vault, rights, room } = await admitted(c);
    checkWritable(rights);
    const body = await readBody(c, c.var.signalbox.limits.MAX_MESSAGE_BYTES, "MAX_MESSAGE_BYTES");
    const input = { vault, body };
    return ask(room, { dialect: "dcp", request: "request", input });
  });

  app.on("GET", under("/relay/response/:id"), async (c) => {
    const { room } = await admitted(c);
    const input = c.req.param("id") ?? "";
    return ask(room, { dialect: "dcp", request: "response", input });
  });
}
