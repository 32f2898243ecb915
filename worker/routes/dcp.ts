/** The DCP relay. Its clients append these paths to a base URL, which may end in a slash. */
import type { Answer } from "../../durable-objects/dialects/dcp/http.ts";
import { admit } from "../access.ts";
import type { Context, Routes } from "../context.ts";
import { handOver, roomNamed } from "../objects.ts";
import { nameInPath, readBody } from "../requests.ts";
import { NO_STORE } from "./rooms.ts";

const under = (path: string): string[] => [`/dcp/:vault${path}`, `/dcp/:vault/${path}`];

async function admitted(c: Context): Promise<{ vault: string; expires: number | undefined }> {
  const vault = nameInPath(c, "vault", "vault's id");
  const { expires } = await admit(c, { kind: "dcp", room: vault });
  return { vault, expires };
}

const respond = ({ status, json }: Answer): Response =>
  new Response(json, { status, headers: { ...NO_STORE, "Content-Type": "application/json" } });

export function addDcpRoutes(app: Routes): void {
  app.on("GET", under("/health"), (c) => c.json({ status: "ok" }));

  for (const [path, role] of [
    ["/ws", "vault"],
    ["/ws-client", "agent"],
  ] as const) {
    app.on("GET", under(path), async (c) => {
      const { vault, expires } = await admitted(c);
      const ticket = { dialect: "dcp", params: { vault, role }, expires } as const;
      return handOver(c, roomNamed(c, vault, "dcp"), ticket);
    });
  }

  app.on("POST", under("/relay/request"), async (c) => {
    const { vault } = await admitted(c);
    const body = await readBody(c, c.var.signalbox.limits.MAX_MESSAGE_BYTES, "MAX_MESSAGE_BYTES");
    return respond(await roomNamed(c, vault, "dcp").dcpRequest(vault, body));
  });

  app.on("GET", under("/relay/response/:id"), async (c) => {
    const { vault } = await admitted(c);
    return respond(await roomNamed(c, vault, "dcp").dcpResponse(c.req.param("id") ?? ""));
  });
}
