/** Whoever follows a log, indexed by that log, so that an append touches no other reader. */
import type { Log } from "./log.ts";
import { read, type Step, stepOf } from "./reading.ts";
import type { BatchRow } from "./rows.ts";

/** A position in a log, and a place to deliver to. */
export interface Reader {
  /** Names the log, which may not exist yet. */
  readonly key: string;
  /** Tells it from the other readers of its recipient. */
  readonly tag: number | undefined;
  /**
   * All up to this number has been delivered. It is unset while the reader has had all that there is,
   * so that an append changes nothing that would have to be saved.
   */
  position: number | undefined;
  /** A page of history ends here. */
  readonly until: number | undefined;
  readonly recipient: Recipient;
}

export interface Recipient {
  /** If it has none, it calls `advance` itself once it has. */
  hasSpace(): boolean;
  deliver(reader: Reader, steps: Step[]): void;
  /** One of its readers has a position again. */
  fellBehind(): void;
}

const NOBODY: ReadonlySet<Reader> = new Set();

export class Readers {
  readonly #byLog = new Map<string, Set<Reader>>();

  of(key: string): ReadonlySet<Reader> {
    return this.#byLog.get(key) ?? NOBODY;
  }

  add(reader: Reader): void {
    this.#byLog.set(reader.key, (this.#byLog.get(reader.key) ?? new Set<Reader>()).add(reader));
  }

  remove(reader: Reader): void {
    const readers = this.#byLog.get(reader.key);
    if (readers?.delete(reader) && !readers.size) this.#byLog.delete(reader.key);
  }

  /** Hands new batches, which are committed, to those who have kept up. The rest read them later. */
  appended(key: string, log: Log, rows: BatchRow[]): void {
    // Several are more than one slice of work for a reader that takes messages one by one.
    const steps = rows.length === 1 ? rows.map((row) => stepOf(log, row)) : undefined;
    for (const reader of this.of(key)) {
      if (reader.position !== undefined) continue;
      if (steps && reader.recipient.hasSpace()) {
        reader.recipient.deliver(reader, steps);
      } else {
        reader.position = (rows[0] as BatchRow).first - 1;
        reader.recipient.fellBehind();
      }
    }
  }
}

/** Gives a reader that is behind what comes next, up to about `maxBytes`. */
export function advance(reader: Reader, log: Log | undefined, maxBytes: number): void {
  const after = reader.position as number;
  const end = reader.until ?? log?.end.last ?? 0;
  const steps = log && after < end ? read(log, after, end, maxBytes) : [];
  const reached = steps.at(-1)?.last ?? end;
  reader.position = reached < end || reader.until !== undefined ? reached : undefined;
  if (steps.length) reader.recipient.deliver(reader, steps);
}
