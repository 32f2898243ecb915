/** What a room is made of. Each part is handed only those that stand before it here. */
import type { Limits } from "../shared/settings.ts";
import { Catalog } from "./feeds/catalog.ts";
import { Retention } from "./feeds/retention.ts";
import { Log } from "./log.ts";
import { Mailboxes } from "./mailboxes.ts";
import { Members } from "./members.ts";
import { Presence } from "./presence.ts";
import { Quota } from "./quota.ts";
import { Receipts } from "./receipts.ts";
import { Records } from "./records.ts";
import { Roll } from "./roll.ts";
import { type Host, Store } from "./store.ts";
import { WaitingSenders } from "./waiting.ts";

export interface Parts {
  limits: Limits;
  store: Store;
  presence: Presence;
  members: Members;
  receipts: Receipts;
  roll: Roll;
  quota: Quota;
  mailboxes: Mailboxes;
  waiting: WaitingSenders;
  records: Records;
  catalog: Catalog;
  retention: Retention;
}

export function assemble(host: Host, limits: Limits): Parts {
  const ttlMs = limits.MAIL_TTL_SECONDS * 1000;
  const store = new Store(host, Math.min(ttlMs, limits.FEED_TTL_SECONDS * 1000));
  const presence = new Presence();
  const log = new Log(store, "mail");
  const members = new Members(store, log);
  const receipts = new Receipts(store, members);
  const roll = new Roll(store, members, receipts, presence, limits);
  const quota = new Quota(store, members, limits);
  const mailboxes = new Mailboxes(store, members, log, quota, ttlMs);
  const waiting = new WaitingSenders(members, quota);
  const records = new Records(store, limits.MAX_ROOM_BYTES);
  const catalog = new Catalog(store, new Log(store, "entries"), receipts, presence, limits);
  const retention = new Retention(store, catalog, limits);
  const mail = { members, receipts, roll, quota, mailboxes, waiting };
  return { limits, store, presence, ...mail, records, catalog, retention };
}
