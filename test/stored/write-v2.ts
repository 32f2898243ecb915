// node test/stored/write-v2.ts FOLDER: how version 0.2 wrote the folder v2.
import { setTimeout as sleep } from "node:timers/promises";
import { importReleased } from "../released/index.ts";
import { batch, openNative } from "../support/sockets.ts";
import { startWriting } from "./writing.ts";

const { joinRoom, openFeed, publish, sendMail } = await importReleased("0.2", "client/index.ts");
const { createKey, secureFeed } = await importReleased("0.2", "client/e2ee/index.ts");
const ADMIN_TOKEN = "an operator's token that is for this script alone";
const { server, mail, finish } = await startWriting("0.2", {
  MAIL_TTL_SECONDS: 3,
  MAX_FEED_BYTES: 1000,
});
const remove = (path) =>
  fetch(`${server.url}/v1/admin/rooms/feeds/${path}`, {
    method: "DELETE",
    headers: { Authorization: `Bearer ${ADMIN_TOKEN}` },
  });
const names = { key: createKey(), cursors: {} };

// Mail and entries that went before their readers came. The keeper stops the room from deleting itself.
const keeper = await joinRoom(server.url, "busy", { id: "keeper" });
const ann = await joinRoom(server.url, "feeds", { id: "a", user: "ann" });
await mail("busy", "early", "late", "lost", "lost too");
const aged = openFeed(ann, { label: "aged" });
names.cursors.expired = (await aged.publish(new Uint8Array(400))).cursor;
await aged.publish(new Uint8Array(400));
await aged.publish(new Uint8Array(900));
await sleep(3500);
await fetch(`${server.url}/v1/rooms/busy/mail?id=late`);
await server.restart({ ADMIN_TOKEN });
keeper.close();

// A young room, whose one small batch is in its reader's row.
await mail("young", "alice", "bob", "handled", "héllo", { bytes: Uint8Array.of(1, 2) });
const bob = await openNative(server, "young", { id: "bob", client: "client of bob" });
await bob.ask("acked", { type: "ack", ranges: [[1, 1]] });
names.life = bob.welcome.life;
bob.close();

// Forty senders to one reader, who has handled the first 38 and the middle of the last batch.
for (let n = 0; n < 39; n++) await mail("busy", `s${n}`, "reader", n);
await mail("busy", "s39", "reader", "kept", "handled", "handled", "kept too", "handled");
const reader = await openNative(server, "busy", { id: "reader", client: "client of reader" });
const ranges = [
  [1, 38],
  [41, 42],
  [44, 44],
];
await reader.ask("acked", { type: "ack", ranges });
reader.close();
const labelled = await joinRoom(server.url, "busy", {
  id: "l",
  user: "lou",
  meta: { name: "Lou" },
});
await labelled.channel("large", "side").send(new Uint8Array(5000).fill(7));
labelled.close();
await sendMail(server.url, "busy", "keyed", "once", { idempotencyKey: "mail" });

// Forty publishers of one entry each, and then a batch from whose middle one is deleted.
for (let n = 1; n <= 40; n++) {
  const writer = await openNative(server, "feeds", { id: `p${n}`, client: `client of p${n}` });
  await writer.ask("published", { type: "publish", feed: {}, n: 1, batch: batch(n) });
  writer.close();
}
const main = openFeed(ann);
const [first] = await Promise.all([41, "deleted", 43].map((data) => main.publish(data)));
await remove("feed/42");
names.cursors.middle = first.cursor;
names.cursors.last = (await publish(server.url, "feeds", 44, { idempotencyKey: "entry" })).cursor;

await publish(server.url, "feeds", "for ann alone", { user: "ann" });
await (await secureFeed(openFeed(ann, { label: "sealed" }), names)).publish("plain words");
names.cursors.dropped = (await openFeed(ann, { label: "dropped" }).publish("dropped")).cursor;
await remove("feed?label=dropped");
ann.close();
await sleep(500);
await finish(names);
