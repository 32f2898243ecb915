/** The browser's store: IndexedDB, with Web Locks and a BroadcastChannel between its pages. */
import type { KeptBatch, Notice, Store } from "./store.ts";

const NAME = "signalbox outbox";
const TABLE = "batches";

function openDatabase(): Promise<IDBDatabase> {
  return new Promise((resolve, reject) => {
    const request = indexedDB.open(NAME, 1);
    request.onupgradeneeded = () => request.result.createObjectStore(TABLE, { keyPath: "key" });
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

function runIn<Result>(
  database: IDBDatabase,
  mode: IDBTransactionMode,
  work: (table: IDBObjectStore) => IDBRequest<Result> | undefined,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    const transaction = database.transaction(TABLE, mode);
    try {
      const request = work(transaction.objectStore(TABLE));
      transaction.oncomplete = () => resolve(request?.result as Result);
      transaction.onabort = () => reject(transaction.error);
      // A page that is closing gets no further turn, in which that would happen by itself.
      transaction.commit?.();
    } catch (error) {
      transaction.abort();
      throw error;
    }
  });
}

/** It touches nothing until it is used. */
export function indexedDbStore(): Store {
  let opening: Promise<IDBDatabase> | undefined;

  async function run<Result>(
    mode: IDBTransactionMode,
    work: (table: IDBObjectStore) => IDBRequest<Result> | undefined,
  ): Promise<Result> {
    opening ??= openDatabase().then((database) => {
      database.onclose = database.onversionchange = () => {
        opening = undefined;
        database.close();
      };
      return database;
    });
    try {
      return await runIn(await opening, mode, work);
    } catch (error) {
      // Safari loses connections, and a refusal may pass.
      opening?.then((database) => database.close()).catch(() => {});
      opening = undefined;
      throw error;
    }
  }

  return {
    load(...prefix) {
      // A list sorts after any text or number.
      const key = prefix.filter(Boolean);
      return run<KeptBatch[]>("readonly", (table) =>
        table.getAll(IDBKeyRange.bound(key, [...key, []])),
      );
    },
    write: (puts, deletes) =>
      run("readwrite", (table) => {
        for (const key of deletes) table.delete(key);
        for (const batch of puts) table.put(batch);
        return undefined;
      }),
    clear: () => run("readwrite", (table) => table.clear()),
    async withLock(name, signal, work) {
      if (!globalThis.navigator?.locks)
        throw new Error("There are no Web Locks here. They need HTTPS");
      await navigator.locks.request(`${NAME} ${name}`, { signal }, work);
    },
    announce(notice) {
      const channel = new BroadcastChannel(NAME);
      channel.postMessage(notice);
      channel.close();
    },
    listen(listener) {
      const channel = new BroadcastChannel(NAME);
      channel.onmessage = ({ data }: MessageEvent<Notice>) => listener(data);
      return () => channel.close();
    },
  };
}
