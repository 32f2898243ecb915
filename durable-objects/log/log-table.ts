/** The logs that share one table: it gives each a box, and clears the boxes of those that are dropped. */
import { randomId } from "../../protocol/bytes.ts";
import type { Database, Field } from "./database.ts";
import type { Head, Log, LogStore } from "./log.ts";
import { type ProducerPolicy, Producers } from "./producers.ts";
import { Rows } from "./rows.ts";

/** What is known of a table's logs as a whole, so that they need not be counted. */
export interface TableState {
  logs: number;
  nextBox: number;
  /** Boxes whose logs are gone: those that still have rows, and those that can be given out. */
  vacated: number[];
  freeBoxes: number[];
  /** The time of the latest batch in any log that was dropped to make space. */
  forgottenUpTo: number;
}

export const NO_LOGS: TableState = {
  logs: 0,
  nextBox: 0,
  vacated: [],
  freeBoxes: [],
  forgottenUpTo: 0,
};

export interface TablePolicy {
  ttlMs: number;
  /** Whether the rows that hold the heads can hold a batch too. */
  inlines: boolean;
  producers: ProducerPolicy;
}

const CLEARED_AT_ONCE = 64;

export class LogTable implements LogStore {
  readonly db: Database;
  readonly rows: Rows;
  readonly producers: Producers;
  readonly ttlMs: number;
  readonly inlines: boolean;
  readonly state: Field<TableState>;

  constructor(db: Database, name: string, state: Field<TableState>, policy: TablePolicy) {
    this.db = db;
    this.rows = new Rows(db, name);
    this.producers = new Producers(db, policy.producers);
    this.ttlMs = policy.ttlMs;
    this.inlines = policy.inlines;
    this.state = state;
  }

  /** The head of a new log, which the caller saves in the same transaction. */
  create(epoch = randomId()): Head {
    const { logs, nextBox, freeBoxes, forgottenUpTo } = this.state.get();
    const [box = nextBox, ...stillFree] = freeBoxes;
    this.state.update({
      logs: logs + 1,
      nextBox: Math.max(nextBox, box + 1),
      freeBoxes: stillFree,
    });
    return {
      box,
      epoch,
      last: 0,
      lastAt: 0,
      count: 0,
      bytes: 0,
      oldestAt: null,
      removed: [],
      trimmed: [],
      trimmedAt: 0,
      termsAfter: 0,
      // An earlier log of the same name may have been dropped.
      producers: { latest: [], forgottenUpTo },
    };
  }

  /**
   * Call it in the transaction that deletes the head's row. `forgotten` says that nobody asked for this,
   * so its producers may still expect their repeats to be known. False if `clearVacated` has more to do.
   */
  drop(log: Log, forgotten: boolean): boolean {
    const { logs, vacated, forgottenUpTo } = this.state.get();
    this.state.update({
      logs: logs - 1,
      vacated: [...vacated, log.saved.box],
      forgottenUpTo: Math.max(forgottenUpTo, forgotten ? log.end.lastAt : 0),
    });
    return this.clearVacated();
  }

  /** Deletes one slice of what dropped logs have left, and says whether that was all. */
  clearVacated(): boolean {
    const isSpent = this.db.meter.startSlice();
    return this.db.transaction(() => {
      for (;;) {
        const { vacated, freeBoxes } = this.state.get();
        const [box, ...others] = vacated;
        if (box === undefined || isSpent()) return box === undefined;
        const rows = this.rows.after(box, 0, CLEARED_AT_ONCE);
        for (const row of rows) this.rows.delete(box, row);
        if (rows.length < CLEARED_AT_ONCE && this.producers.discard(box)) {
          this.state.update({ vacated: others, freeBoxes: [...freeBoxes, box] });
        }
      }
    });
  }
}
