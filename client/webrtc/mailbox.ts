/** A stream's way through the room, and what one stream leaves behind for the next. */
import { type Deferred, deferred } from "../events.ts";
import { onceFor } from "../room/internals.ts";
import type { Channel, Room } from "../room/types.ts";
import { serviceOf } from "../service.ts";
import { eventsOf } from "./room-events.ts";
import type { Mailbox } from "./stream/peer-runs.ts";
import type { Position } from "./stream/reader.ts";

const KEPT_POSITIONS = 10_000;

/** A closed stream's mail may come again, so its position outlasts it, and its room too. */
const positions = /* @__PURE__ */ new Map<string, Position>();

function remember(key: string, position: Position): void {
  positions.delete(key);
  positions.set(key, position);
  const [oldest = ""] = positions.keys();
  if (positions.size > KEPT_POSITIONS) positions.delete(oldest);
}

type Receive = (frame: never, mailed: boolean) => Promise<unknown> | undefined;

/** Mail that no app has had. The room hands it out only once, so a stream leaves it to the next. */
type Unhandled = Set<{ lane: string; frame: unknown; handled: Deferred }>;

export interface PeerMailbox extends Mailbox {
  listen(receive: Receive): void;
  /** False while an earlier stream's mail is not yet stored. Nothing live goes out until then. */
  isOpen(): boolean;
}

/** `opened` is called if it had to wait. */
export function mailboxTo(
  room: Room,
  peer: string,
  label: string,
  channel: Channel,
  opened: () => void,
): PeerMailbox {
  const unstored = onceFor(room, "unstored", () => new Map<string, Promise<unknown>>());
  const lane = JSON.stringify([peer, label]);
  const keyOf = (run: string): string => `${serviceOf(room)?.url} ${room.id} ${run}`;
  // Once the peer hears of this run it reads its mailbox for earlier ones, so they must be there.
  let earlier = unstored.get(lane)?.then(() => {
    earlier = undefined;
    opened();
  });

  return {
    listen(receive) {
      const unhandled = onceFor(room, "unhandled", (): Unhandled => new Set());
      const inherited = [...unhandled].filter((mail) => mail.lane === lane);
      const takeInherited = (): void => {
        for (const { frame, handled } of inherited.splice(0)) {
          Promise.resolve(receive(frame as never, true)).then(() => handled.resolve());
        }
      };
      // The app adds its listeners in this tick.
      queueMicrotask(takeInherited);
      channel.onMessage((frame, { seq }) => {
        takeInherited();
        const pending = receive(frame as never, seq !== undefined);
        if (!pending || seq === undefined) return undefined;
        const mail = { lane, frame, handled: deferred() };
        unhandled.add(mail);
        pending.then(() => mail.handled.resolve());
        return mail.handled.promise.then(() => unhandled.delete(mail));
      });
    },
    send(frame, options) {
      if (options?.live) return earlier ?? channel.send(frame, options);
      const stored = channel.send(frame);
      const forget = (): unknown => unstored.get(lane) === settled && unstored.delete(lane);
      const settled: Promise<unknown> = stored.then(forget, forget);
      unstored.set(lane, settled);
      return stored;
    },
    isOpen: () => !earlier,
    isUp: () => room.isConnected,
    peerIsHere: () => room.peers.has(peer),
    caughtUp: (orDown) =>
      new Promise((resolve) => {
        const done = (): void => {
          unsubscribe?.();
          resolve();
        };
        const unsubscribe = orDown ? channel.onDown(done) : undefined;
        if (orDown && !room.isConnected) done();
        else Promise.resolve(eventsOf(room)?.caughtUp()).then(done);
      }),
    positions: {
      get: (run) => positions.get(keyOf(run)),
      set: (run, position) => remember(keyOf(run), position),
    },
  };
}
