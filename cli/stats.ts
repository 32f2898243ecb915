/** `signalbox stats`: one room's statistics, once or every two seconds. */
import { setTimeout as sleep } from "node:timers/promises";
import { isPassing, request } from "../client/service.ts";
import { SignalboxError } from "../protocol/errors.ts";
import { roomPath } from "../protocol/names.ts";
import type { Statistics } from "../protocol/statistics.ts";
import { decodeValue } from "../protocol/value.ts";
import type { Target } from "./target.ts";

export interface StatsOptions {
  space?: string | undefined;
  watch?: boolean | undefined;
  json?: boolean | undefined;
}

const WATCH_MS = 2000;

function lineOf(statistics: Statistics): string {
  const { members, transports, mail, feeds = [], records, events = {}, push } = statistics;
  const total = (key: "entries" | "bytes"): number =>
    feeds.reduce((sum, feed) => sum + feed[key], 0);
  const age = mail.oldest && `, the oldest from ${new Date(mail.oldest).toISOString()}`;
  return [
    `members: ${members.online} online, ${members.remembered} remembered`,
    `transports: ${transports.websocket} websocket, ${transports.http} http`,
    `mail: ${mail.messages} waiting, ${mail.bytes} bytes${age ?? ""}`,
    ...(feeds.length
      ? [`feeds: ${feeds.length}, ${total("entries")} entries, ${total("bytes")} bytes`]
      : []),
    ...(records.count ? [`records: ${records.count}, ${records.bytes} bytes`] : []),
    ...Object.entries(events).map(
      ([name, { waiting, failures, problem }]) =>
        `${name}: ${waiting} events waiting${failures ? `, ${failures} failures in a row (${problem})` : ""}`,
    ),
    ...(push ? [`push: ${push.subscriptions} subscriptions`] : []),
  ].join(" | ");
}

async function read(
  { url, token, fetch }: Target,
  room: string,
  space = "room",
): Promise<Statistics> {
  const route = `${roomPath(room).replace("/v1", "/v1/admin")}?space=${encodeURIComponent(space)}`;
  // As a header of our own, because ADMIN_TOKEN need not look like a JWT.
  const init = { headers: { Authorization: `Bearer ${token}` } };
  const body = await request(url + route, { fetch }, init).catch((error: SignalboxError) => {
    if (error.code !== "not_found") throw error;
    throw new SignalboxError(
      "not_found",
      "There is no admin route. Check the URL, and set ADMIN_TOKEN on the server",
    );
  });
  const statistics = decodeValue(body) as Statistics | null;
  if (statistics?.mail) return statistics;
  throw new SignalboxError("not_found", "That is not Signalbox's answer. Check the URL");
}

export async function stats(target: Target, room: string, options: StatsOptions): Promise<boolean> {
  for (let first = true; first || options.watch; first = false) {
    if (!first) await sleep(WATCH_MS);
    try {
      const statistics = await read(target, room, options.space);
      const time = options.watch ? `${new Date().toTimeString().slice(0, 8)} ` : "";
      console.log(options.json ? JSON.stringify(statistics) : time + lineOf(statistics));
    } catch (error) {
      // A watch outlasts a deploy or a restart.
      if (first || !isPassing(error as SignalboxError)) throw error;
      console.error((error as Error).message);
    }
  }
  return true;
}
