// What the scripts that write a released version's folder have in common.
import { existsSync, globSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { setTimeout as sleep } from "node:timers/promises";
import { releasedPath } from "../released/index.ts";
import { startServer } from "../support/server.ts";
import { batch, openNative } from "../support/sockets.ts";

/** The server lives in the year 2100, so that nothing that it stores has expired when a test opens it. */
export const AHEAD_MS = Date.UTC(2100, 0) - Date.UTC(2027, 0);

export async function until(test) {
  while (!test()) await sleep(5);
}

/** Starts that version's server on the folder that the command names. */
export async function startWriting(version, variables) {
  const [folder] = process.argv.slice(2);
  if (!folder || existsSync(folder)) throw new Error("Name a folder that is not there yet");
  const worker = JSON.stringify(releasedPath(version, "worker/index.ts"));
  const entry = `export * from ${worker}; export { default } from ${worker};
    const now = Date.now; Date.now = () => now() + ${AHEAD_MS};`;
  const server = await startServer(variables, { entry, folder });

  async function mail(room, from, to, ...messages) {
    const sender = await openNative(server, room, { id: from, client: `client of ${from}` });
    await sender.ask("stored", { type: "send", to, n: 1, batch: batch(...messages) });
    sender.close();
    await sender.closed;
  }

  /** `names` are what a test needs to know of the folder. */
  async function finish(names) {
    await server.stop();
    for (const file of globSync(join(folder, "**/*.sqlite"))) {
      if (!file.includes("signalbox-")) rmSync(file);
      // Folds the write-ahead log into the file.
      else new DatabaseSync(file).exec("PRAGMA wal_checkpoint(TRUNCATE)");
    }
    for (const file of globSync(join(folder, "**/*.sqlite-*"))) rmSync(file);
    writeFileSync(join(folder, "names.json"), `${JSON.stringify(names, null, 2)}\n`);
  }

  return { server, mail, finish };
}
