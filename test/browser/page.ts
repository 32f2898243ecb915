// What test pages find in the global `lib`.
export * as noisy from "@noisytransfer/transport";
export * from "../../client/e2ee/index.ts";
export * from "../../client/files/index.ts";
export * from "../../client/index.ts";
export * from "../../client/offline/index.ts";
export * from "../../client/webrtc/index.ts";

/** Gives every record that `storedOutbox` has kept, as text, with a character for each byte. */
export async function readOutbox() {
  const name = "signalbox outbox";
  const resultOf = (request) =>
    new Promise((resolve, reject) => {
      request.onsuccess = () => resolve(request.result);
      request.onerror = () => reject(request.error);
    });
  // Opening it would create it.
  if (!(await indexedDB.databases()).some((each) => each.name === name)) return [];
  const database = await resultOf(indexedDB.open(name));
  const records = await resultOf(database.transaction("batches").objectStore("batches").getAll());
  database.close();
  const asText = (_, value) =>
    value instanceof Uint8Array ? String.fromCharCode(...value) : value;
  return records.map((record) => JSON.stringify(record, asText));
}
