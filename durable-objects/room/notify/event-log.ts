/**
 * A room's events that some receiver has not had, as a log. One row stands for the events of one batch. It
 * points at their entries and holds no copy, so text that leaves a feed has left this log too.
 */
import { fromUtf8, toUtf8 } from "../../../protocol/bytes.ts";
import type { FeedName } from "../../../protocol/feeds.ts";
import type { Field } from "../../log/database.ts";
import { Log } from "../../log/log.ts";
import { LogTable, NO_LOGS } from "../../log/log-table.ts";
import { type Message, messagesOf, withData } from "../../log/messages.ts";
import { read } from "../../log/reading.ts";
import type { BatchRow } from "../../log/rows.ts";
import type { EventType } from "../../shared/notify-settings.ts";
import type { RoomDatabase, RoomState } from "../tables.ts";

/** What a row holds. This is a released format. */
export interface EventRecord {
  /** What its events have in common. */
  fields: { type: EventType; label?: string | undefined; owner?: string | undefined } & Record<
    string,
    unknown
  >;
  /** The `seq` of the first. The others count on from it. */
  seq?: number | undefined;
  /** For events that have their entry's data: that of its feed. */
  epoch?: string | undefined;
}

export interface QueuedEvent {
  fields: { id: string; time: number } & Record<string, unknown>;
  message?: Message | undefined;
  json: string;
}

export interface Page {
  /** The same for as long as it spans the same events. */
  id: string;
  events: QueuedEvent[];
  last: number;
}

/** A page stays well within the 100 KB that many servers take by default, unless one entry is larger. */
const PAGE_BYTES = 64_000;
const MOST_ENTRIES_READ = 500;
/** What a row takes beyond its record. */
const ROW_BYTES = 100;
/** More would make the log cut a row in two. */
const MAX_EVENTS_IN_ROW = 8192;
const NO_PRODUCERS = { offsets: 1, ttlMs: 0, capacity: 0, boxOf: () => 0 };

export class EventLog {
  readonly state: Field<NonNullable<RoomState["events"]>>;
  readonly #db: RoomDatabase;
  readonly #table: LogTable;
  readonly #cache;
  readonly #findFeed: (name: FeedName) => Log | undefined;

  constructor(db: RoomDatabase, ttlMs: number, findFeed: (name: FeedName) => Log | undefined) {
    this.state = db.field("events") as EventLog["state"];
    this.#db = db;
    this.#table = new LogTable(db, "events", this.state, {
      ttlMs,
      inlines: false,
      producers: NO_PRODUCERS,
    });
    this.#cache = db.cache<Log>(1);
    this.#findFeed = findFeed;
  }

  /** Unset until there has been an event. */
  get log(): Log | undefined {
    const saved = this.#db.state.events?.head;
    if (!saved) return undefined;
    // The log changes its head in place, and the room's state must go back if a write fails.
    const head = this.#cache.get("")?.saved ?? structuredClone(saved);
    const save = (): void => this.state.update({ head: structuredClone(head) });
    return this.#cache.get("") ?? this.#cache.set("", new Log(this.#table, head, { save }));
  }

  /** Call it within a transaction. */
  open(): Log {
    if (!this.log) {
      this.state.update({ ...NO_LOGS, receivers: {} });
      this.state.update({ head: this.#table.create() });
    }
    return this.log as Log;
  }

  /** Call it within a transaction. */
  append(record: EventRecord, count: number): void {
    for (let done = 0; done < count; done += MAX_EVENTS_IN_ROW) {
      const bytes = toUtf8(JSON.stringify({ ...record, seq: record.seq && record.seq + done }));
      const charge = bytes.length + ROW_BYTES;
      const weight = { count: Math.min(MAX_EVENTS_IN_ROW, count - done), charge };
      this.open().append({ id: "" }, { bytes, ...weight, labels: [["", charge]] });
    }
  }

  /** The next events after this number, and up to `until`. All that were withdrawn may leave it empty. */
  read(after: number, until: number): Page {
    const log = this.log as Log;
    const { epoch, trimmed, trimmedAt } = log.head;
    const page: Page = { id: "", events: [], last: after };
    let size = 0;
    const add = (number: number, time: number, fields: object, message?: Message): void => {
      // After a restore its number is given out again, but at another time.
      const id = `${epoch}-${time.toString(36)}-${number}`;
      const all = { id, time, ...fields };
      const json = message ? withData(all, message) : JSON.stringify(all);
      size += toUtf8(json).length;
      if (size > PAGE_BYTES && page.events.length) return;
      page.events.push({ fields: all, message, json });
      page.last = number;
    };
    const lose = (last: number, time: number): void => {
      const id = `${epoch}-${time.toString(36)}-${page.last + 1}-${last}`;
      add(last, time, { id, type: "events.lost", count: last - page.last });
    };

    // Rows that every receiver has had are trimmed too, but those are behind it.
    const givenUp = trimmed.at(-1)?.[1] ?? 0;
    if (givenUp > after) lose(givenUp, trimmedAt);
    const isSpent = this.#db.meter.startSlice();
    for (const row of log.scan(page.last, until)) {
      const {
        fields,
        seq,
        epoch: feedEpoch,
      }: EventRecord = JSON.parse(fromUtf8(log.contents(row)));
      const end = Math.min(row.last, until);
      // What is added to an event's number to give its `seq`.
      const shift = (seq ?? 0) - row.first;
      const feed = feedEpoch
        ? this.#findFeed({ label: fields.label, user: fields.owner })
        : undefined;
      while (page.last < end && size < PAGE_BYTES && !isSpent()) {
        if (!feedEpoch) {
          add(page.last + 1, row.at, { ...fields, seq: seq && page.last + 1 + shift });
        } else if (feed?.saved.epoch !== feedEpoch) {
          lose(end, row.at);
        } else {
          const most = Math.min(end, page.last + MOST_ENTRIES_READ);
          const [step] = read(feed, page.last + shift, most + shift, 0);
          if (step?.type === "expired") lose(step.last - shift, row.at);
          else if (step?.type !== "messages") page.last = (step?.last ?? most + shift) - shift;
          else {
            for (const message of messagesOf(step.bytes() as Uint8Array<ArrayBuffer>, step.first)) {
              if (size >= PAGE_BYTES) break;
              add(message.seq - shift, row.at, entryFields(fields, step.row, message), message);
            }
          }
        }
      }
      if (page.last < row.last) break;
    }
    this.#db.meter.json(size);
    return { ...page, id: `${page.events[0]?.fields.id}-${page.last}` };
  }
}

const entryFields = (fields: object, { sender, user }: BatchRow, { seq }: Message): object => ({
  ...fields,
  seq,
  from: sender,
  user,
});
