// The ways in which a run may enter the room. Each gives `open(url, options)`, which gives a room or a promise of one.
import * as today from "../../client/index.ts";
import { mkMailbox } from "../../client/lite.ts";
import { importReleased, RELEASES } from "../released/index.ts";

export const CLIENTS = { today };
for (const version of RELEASES) CLIENTS[version] = await importReleased(version, "client/index.ts");

export const OTHER_SIDE = { A: "B", B: "A" };

/** A mailbox, with as much of a room's shape as a history needs. */
async function joinLite(url, room, options) {
  const mailbox = await mkMailbox(url, { ...options, room, side: options.id });
  return Object.create(mailbox, { send: { value: (_to, data) => mailbox.send(data) } });
}

export const enter = ({ client, entrance }, url, options) =>
  (entrance === "lite" ? joinLite : client[entrance])(url, "room", options);
