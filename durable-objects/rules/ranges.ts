import type { Range } from "../../protocol/frames.ts";

/** The same numbers, as ranges that are sorted and neither touch nor overlap. */
export function merge(ranges: Range[]): Range[] {
  const merged: Range[] = [];
  for (const [first, last] of ranges.toSorted((a, b) => a[0] - b[0])) {
    if (first > last) continue;
    const previous = merged.at(-1);
    if (previous && first <= previous[1] + 1) previous[1] = Math.max(previous[1], last);
    else merged.push([first, last]);
  }
  return merged;
}

export const within = (ranges: Range[], [from, to]: Range): Range[] =>
  ranges
    .filter(([first, last]) => first <= to && last >= from)
    .map(([first, last]) => [Math.max(first, from), Math.min(last, to)]);

export const subtract = (ranges: Range[], [from, to]: Range): Range[] => [
  ...within(ranges, [0, from - 1]),
  ...within(ranges, [to + 1, Infinity]),
];

export const countOf = (ranges: Range[]): number =>
  ranges.reduce((sum, [first, last]) => sum + last - first + 1, 0);

/** Adds a number that is above all that the ranges hold. */
export function extend(ranges: Range[], number: number): void {
  const previous = ranges.at(-1);
  if (previous?.[1] === number - 1) previous[1] = number;
  else ranges.push([number, number]);
}
