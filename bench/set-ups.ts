// WebRTC set-ups in Chromium: two members of one page join a fresh room, go direct, and leave.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { launchChromium, startSite } from "../test/support/chromium.ts";
import { quantile, range } from "./measure.ts";
import { metersOf, perUnit, untilRoom } from "./usage.ts";

/** A set-up takes under a hundredth of this, as it does of the default. */
export const SET_UP_TTL_SECONDS = 60;

/** Runs in the page. Gives the ms from `connectPeer` until both ends are direct. */
async function setUp([url, name, transient]) {
  const rooms = await Promise.all([0, 1].map(() => lib.joinRoom(url, name, { transient })));
  const started = performance.now();
  const ends = rooms.map((room, side) => lib.connectPeer(room, rooms[1 - side].id));
  await Promise.all(ends.map((tx) => new Promise(tx.onPath)));
  const ms = performance.now() - started;
  for (const each of [...ends, ...rooms]) each.close();
  return ms;
}

export async function startPage() {
  const [browser, site] = await Promise.all([launchChromium(), startSite("browser/page.ts")]);
  const page = await browser.newPage();
  await page.goto(site.url);
  return Object.assign(page, { dispose: () => browser.close().then(site.close) });
}

export async function timeSetUps(page, server) {
  const times = [];
  for (const _ of range(20)) times.push(await page.evaluate(setUp, [server.url, randomUUID()]));
  return { "ms, median": quantile(times, 0.5) };
}

/** One set-up, until its members have left, or with `deleted`, until its room has deleted itself. */
export async function setUpUsage(page, server, { transient, deleted }) {
  const rooms = range(10).map(() => randomUUID());
  const before = await metersOf(server, rooms);
  for (const room of rooms) await page.evaluate(setUp, [server.url, room, transient]);
  const isOver = ({ members }) => !(deleted ? members.remembered : members.online);
  // Asking just as the alarm runs would set it again.
  if (deleted) await sleep(1.05 * SET_UP_TTL_SECONDS * 1000);
  for (const room of rooms) await untilRoom(server, room, isOver);
  return perUnit(await metersOf(server, rooms), rooms.length, before);
}
