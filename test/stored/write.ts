// node test/stored/write.ts FOLDER: keeps what this version stores, for later versions to open.
import { existsSync, globSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "node:sqlite";
import { createCode, joinRoom } from "../../client/index.ts";
import { startServer } from "../support/server.ts";
import { batch, openNative } from "../support/sockets.ts";

const [folder] = process.argv.slice(2);
if (!folder || existsSync(folder)) throw new Error("Name a folder that is not there yet");
const server = await startServer({}, { entry: "test/stored/future-worker.ts", folder });

const bob = await joinRoom(server.url, "kept", { id: "bob", meta: { name: "Bob" } });
const alice = await openNative(server, "kept", { id: "alice", client: "alice's client" });
// Bob handles the second message alone, so that a batch is left with a hole in it.
const handled = new Promise((resolve) =>
  bob.onMessage((data) => (data === "handled" ? resolve() : new Promise(() => {}))),
);
alice.say({
  type: "send",
  to: "bob",
  n: 1,
  batch: batch("héllo", "handled", { bytes: Uint8Array.of(1, 2) }),
});
await handled;
await bob.channel("carol", "label").send("for one never seen");
await bob.channel("carol", "label").send("and another");
bob.close();
alice.close();
await alice.closed;

const slot = "5".repeat(96);
await fetch(`${server.url}/${slot}`, { method: "PUT", body: '{"offer":1}' });
const { code, room } = await createCode(server.url);
await server.stop();

for (const file of globSync(join(folder, "**/*.sqlite"))) {
  if (!file.includes("signalbox-")) rmSync(file);
  // Folds the write-ahead log into the file.
  else new DatabaseSync(file).exec("PRAGMA wal_checkpoint(TRUNCATE)");
}
for (const file of globSync(join(folder, "**/*.sqlite-*"))) rmSync(file);
writeFileSync(join(folder, "names.json"), `${JSON.stringify({ slot, code, room }, null, 2)}\n`);
