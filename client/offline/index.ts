/** `signalbox/offline`: an outbox that outlives its page. */
import type { StoredOutbox } from "../room/types.ts";
import { indexedDbStore } from "./indexed-db.ts";
import { outboxIn } from "./outbox.ts";

export type { StoredOutbox };

/** For the option `outbox`. Mail and entries that are not yet stored are kept in IndexedDB. */
export const storedOutbox = (): StoredOutbox => outboxIn(indexedDbStore());
