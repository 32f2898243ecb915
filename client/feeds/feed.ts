import { SignalboxError } from "../../protocol/errors.ts";
import { checkFeedName, type Position, positionOf } from "../../protocol/feeds.ts";
import { deferred, Listeners, quiet, reported, type Unsubscribe } from "../events.ts";
import { attach } from "../host.ts";
import { type Outcome, PLAIN } from "../log/outbox.ts";
import { internalsOf, queuedIn } from "../room/internals.ts";
import type { Data, Room } from "../room/types.ts";
import { fromBody } from "../service.ts";
import { publishedAt } from "./published.ts";
import { type Reading, read } from "./subscriptions.ts";
import type { Entry, EntryInfo, Feed, FeedGap, FeedInternals, FeedOptions, Page } from "./types.ts";

const closed = (): SignalboxError => new SignalboxError("closed", "The feed or its room is closed");

/** The error for a gap that nothing listens for. What the operator has deleted is no fault of delivery. */
export const lostEntries = ({ reason }: FeedGap): SignalboxError | undefined =>
  reason === "deleted"
    ? undefined
    : new SignalboxError("gap", `Entries were lost (${reason}). See onGap`);

function checkCount(count: number, what: string, least: number): number {
  if (count >= least && Math.floor(count) === count)
    return Math.min(count, Number.MAX_SAFE_INTEGER);
  throw new SignalboxError("bad_request", `${what} must be a whole number, ${least} or more`);
}

const optionalPosition = (cursor: string | null | undefined): Position | undefined =>
  cursor === undefined || cursor === null ? undefined : positionOf(cursor);

/** A log in the room that any number of members read, each from its own position. */
export function openFeed<Item = Data>(room: Room, options: FeedOptions = {}): Feed<Item> {
  const internals = internalsOf(room);
  if (!internals)
    throw new SignalboxError(
      "bad_request",
      "openFeed takes the room that joinRoom or openRoom gives",
    );
  const { client } = internals;
  const name = checkFeedName(options);
  const queued = queuedIn(client);
  const errors = new Listeners<[SignalboxError]>();
  const report = (error: SignalboxError): void =>
    void (errors.size ? errors.emit(error) : client.report(error));
  const gaps = new Listeners<[FeedGap]>(report);
  const closes = new Listeners();
  const stopWatching = client.closes.add(close);
  let open = !client.closed;
  /** The batch whose failure is already seen to, so that it is reported once. */
  let watched: Outcome | undefined;

  function close(): void {
    open = false;
    stopWatching();
    closes.emit();
  }

  function checkUsable(): void {
    if (!open) throw closed();
  }

  function gap(lost: FeedGap): void {
    const error = !gaps.size && lostEntries(lost);
    if (error) report(error);
    else gaps.emit(lost);
  }

  function follow(
    reading: Omit<Reading, "feed" | "gap" | "report">,
    onClose: () => void,
  ): Unsubscribe {
    checkUsable();
    const removers = [read(client, { ...reading, feed: name, gap, report }), closes.add(onClose)];
    return () => {
      for (const remove of removers) remove();
    };
  }

  const feed: Feed<Item> = {
    publish(data) {
      try {
        checkUsable();
        const { writer, outcomes } = client.outbox.add(name, data, PLAIN);
        const index = writer.count - 1;
        const outcome = outcomes.get("") as Outcome;
        if (outcome !== watched) {
          outcome.promise.then(
            (stored) => stored?.rejected?.map(fromBody).forEach(report),
            // A room that closes reports that itself.
            (error) => (errors.size || !client.closed) && report(error),
          );
        }
        watched = outcome;
        queued.emit();
        return quiet(outcome.promise.then((stored) => publishedAt(stored, index)));
      } catch (error) {
        return reported(Promise.reject(error), report);
      }
    },

    subscribe(listener, { after, last = 0, onCaughtUp } = {}) {
      const wanted = { after: optionalPosition(after), last: checkCount(last, "last", 0) };
      const caughtUp = new Listeners<[{ more: boolean }]>(report);
      if (onCaughtUp) caughtUp.add(onCaughtUp);
      const listeners = new Listeners<[Item, EntryInfo]>(report);
      const removers = [listeners.add(listener)];
      const stop = (): void => {
        for (const remove of removers) remove();
      };
      const failed = (error: SignalboxError): void => {
        stop();
        report(error);
      };
      try {
        const reading = {
          ...wanted,
          entry: (data: unknown, info: EntryInfo) => listeners.emit(data as Item, info),
          caughtUp: (more: boolean) => listeners.size && caughtUp.emit({ more }),
          failed,
        };
        removers.push(follow(reading, stop));
      } catch (error) {
        Promise.reject(error).catch(failed);
      }
      return stop;
    },

    history({ before, limit = 50 } = {}) {
      const page = deferred<Page<Item>>();
      let entries: Entry<Item>[] = [];
      try {
        const stop = follow(
          {
            before: optionalPosition(before) ?? null,
            last: checkCount(limit, "limit", 1),
            began: () => {
              entries = [];
            },
            entry: (data, info) => entries.push({ data: data as Item, ...info }),
            caughtUp: (more) => page.resolve({ entries, more }),
            failed: page.reject,
          },
          () => page.reject(closed()),
        );
        page.promise.then(stop, stop);
      } catch (error) {
        page.reject(error);
      }
      return reported(page.promise, report);
    },

    onGap: gaps.add,
    onError: errors.add,
    close,
  };
  return attach(feed, "feed", {
    ...name,
    room: internals.name,
    client,
    isOpen: () => open,
    report,
  } satisfies FeedInternals);
}
