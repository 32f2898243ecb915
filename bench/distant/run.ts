// The races at a distance: the servers on one side of the link, and all clients on the other.
import { join } from "node:path";
import { withLink } from "./link.ts";

/** Resolves with the first message of a script, which then waits to be ended. */
function resultOf(start, side, ...args) {
  const script = join(import.meta.dirname, `${side}.ts`);
  const child = start(side, [process.execPath, script, ...args], ["ignore", 2, 2, "ipc"]);
  return new Promise((resolve, reject) => {
    child.on("message", resolve).on("exit", () => reject(new Error(`${side}.ts failed`)));
  });
}

export async function runDistant(rounds, words) {
  if (process.platform !== "linux" || process.getuid() !== 0) {
    console.error("The distant races are left out: their network namespaces need Linux and root");
    return [];
  }
  return withLink(async (start) => {
    const servers = await resultOf(start, "servers");
    return resultOf(start, "clients", JSON.stringify({ servers, rounds, words }));
  });
}
