/** Finds a position in a log, and what comes after it. Nothing here writes. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Position } from "../../protocol/feeds.ts";
import { MESSAGE_CHARGE } from "../../protocol/frames.ts";
import { type Run, runsOf } from "./batches.ts";
import type { Log } from "./log.ts";
import { subtract, within } from "./ranges.ts";
import { type BatchRow, isWhole } from "./rows.ts";

/** A run of numbers, and what has become of them. One step begins where the one before has ended. */
export type Step = { first: number; last: number; life: string } & (
  | { type: "expired" | "removed" }
  | {
      type: "messages";
      row: BatchRow;
      size: number;
      /** Some of its batch, or all. Later on, it is undefined if the log has since let go of that. */
      bytes(start?: number, end?: number): Bytes | undefined;
    }
);

const MAX_STEPS = 500;
/** What a step takes on its way to a reader, beyond its messages. */
const STEP_BYTES = 64;

/**
 * What cursors call a log: its epoch, and then the term of the message that they point at, which is that
 * message's time. If storage is put back to an earlier copy, the numbers since are given out again, but
 * at other times. So a cursor from before is known for what it is.
 */
export const lifeOf = ({ saved }: Log, seq: number, at: number): string =>
  seq > saved.termsAfter && at ? saved.epoch + at.toString(36) : saved.epoch;

const rowAt = (log: Log, seq: number): BatchRow | undefined =>
  log.scan(seq - 1, seq).next().value ?? undefined;

export function isKept(log: Log, seq: number): boolean {
  const row = rowAt(log, seq);
  return !!row && within(log.keptIn(row), [seq, seq]).length > 0;
}

/** The life for a cursor at this number. If that message is gone, the one before it stands in. */
export function lifeAt(log: Log, seq: number): string {
  const { box, termsAfter, trimmed, trimmedAt } = log.saved;
  if (seq <= termsAfter || seq === log.end.last) return lifeOf(log, seq, log.end.lastAt);
  const row = rowAt(log, seq) ?? log.store.rows.upTo(box, seq, 1)[0];
  return lifeOf(log, row?.last ?? trimmed.at(-1)?.[1] ?? 0, row?.at ?? trimmedAt);
}

/** Whether a reader at this position has read this very log, as it now stands. */
export function isPositionOf(log: Log, { life, seq }: Position): boolean {
  const { epoch, trimmed } = log.saved;
  if (!life.startsWith(epoch) || seq > log.end.last) return false;
  // A position with no term has to be believed.
  if (life === epoch) return true;
  // So has one among what is trimmed. Its reader is told of a gap in any case.
  if (seq < (trimmed.at(-1)?.[1] ?? 0)) return true;
  const own = lifeAt(log, seq);
  const termOf = (text: string): number => Number.parseInt(`0${text.slice(epoch.length)}`, 36);
  return life === own || (termOf(life) > termOf(own) && !rowAt(log, seq));
}

/** For each log whose oldest messages are past their time and await the alarm: where those end. */
const floors = new WeakMap<Log, { floor: number; holdsUntil: number }>();

/** No message up to this number is left: each is trimmed, past its time, or removed. */
export function floorOf(log: Log): number {
  const { db, ttlMs } = log.store;
  const expiredAt = db.host.now() - ttlMs;
  const trimmed = log.saved.trimmed.at(-1)?.[1] ?? 0;
  if ((log.saved.oldestAt ?? log.head.oldestAt ?? Infinity) > expiredAt) return trimmed;
  let known = floors.get(log);
  if (!known || known.holdsUntil <= expiredAt) {
    const floor = lastBefore(log, expiredAt + 1);
    known = { floor, holdsUntil: log.scan(floor).next().value?.at ?? db.host.now() };
    floors.set(log, known);
  }
  return Math.max(trimmed, known.floor);
}

/** The first number above `seq` that a reader is to be told of, as a message or in a gap. */
export function firstAfter(log: Log, seq: number): number {
  const [gap] = within(log.saved.trimmed, [seq + 1, Infinity]);
  if (gap) return gap[0];
  for (const row of log.scan(seq)) {
    const [kept] = within(log.keptIn(row), [seq + 1, Infinity]);
    if (kept) return kept[0];
  }
  return log.end.last + 1;
}

/** The number of the last message from before this time, by halving. If that may be trimmed, 0. */
export function lastBefore(log: Log, time: number): number {
  let [low, high] = [0, log.end.last];
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    const [row] = log.scan(middle);
    if (row && row.at < time) low = row.last;
    else high = middle;
  }
  return low;
}

/** The number after which the last `count` messages up to `end` begin, and no lower than `floor`. */
export function stepBack(log: Log, end: number, count: number, floor: number): number {
  if (!count || end <= floor) return end;
  let [wanted, seq, rows] = [count, end, [...log.scan(end - 1, end)]];
  for (let limit = 4; ; limit = Math.min(4 * limit, 256)) {
    for (const row of rows) {
      for (const [first, last] of within(log.keptIn(row), [floor + 1, end]).reverse()) {
        if (last - first + 1 >= wanted) return last - wanted;
        wanted -= last - first + 1;
      }
      seq = row.first - 1;
    }
    rows = seq > floor ? log.store.rows.upTo(log.saved.box, seq, Math.min(limit, wanted)) : [];
    if (!rows.length) return floor;
  }
}

export function stepOf(log: Log, row: BatchRow, run?: Run): Step {
  const { first, last } = run ?? row;
  const start = run?.start ?? 0;
  const size = (run?.end ?? row.size) - start;
  return {
    type: "messages",
    first,
    last,
    life: lifeOf(log, last, row.at),
    row,
    size,
    bytes: (from = 0, to = size) =>
      log.store.rows.read(log.saved.box, row, start + from, start + to),
  };
}

/** About what it takes on its way to a reader, in whichever form that has messages. */
export const weightOf = (step: Step): number =>
  STEP_BYTES +
  (step.type === "messages" ? step.size + (step.last - step.first) * MESSAGE_CHARGE : 0);

/** The next steps after number `after` and up to `until`: at least one, and about `maxBytes` of them. */
export function read(log: Log, after: number, until: number, maxBytes: number): Step[] {
  const steps: Step[] = [];
  let [position, size] = [after, 0];
  function pass(type: "expired" | "removed", upTo: number, life?: string): void {
    const last = Math.min(upTo, until);
    if (last <= position) return;
    steps.push({ type, first: position + 1, last, life: life ?? lifeAt(log, last) });
    position = last;
  }

  const floor = floorOf(log);
  if (after < floor) {
    pass("removed", Math.min(firstAfter(log, after) - 1, floor));
    pass("expired", floor);
  }
  for (const row of log.scan(position, until)) {
    const wanted = within(subtract([[row.first, row.last]], log.saved.removed), [
      position + 1,
      until,
    ]);
    const isAll = isWhole(row) && `${wanted}` === `${row.first},${row.last}`;
    for (const run of isAll ? [undefined] : runsOf(log.contents(row), row.first, wanted)) {
      const step = stepOf(log, row, run);
      pass("removed", step.first - 1, step.first > row.first ? step.life : undefined);
      steps.push(step);
      position = step.last;
      size += weightOf(step);
      if (size >= maxBytes || steps.length >= MAX_STEPS) return steps;
    }
  }
  pass("removed", until);
  return steps;
}
