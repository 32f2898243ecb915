/** Sets of numbers, as ranges. All but `merge` take and give ranges that are sorted and apart. */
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
    .filter(([first, last]) => Math.max(first, from) <= Math.min(last, to))
    .map(([first, last]) => [Math.max(first, from), Math.min(last, to)]);

export function subtract(ranges: Range[], others: Range[]): Range[] {
  const left: Range[] = [];
  let next = 0;
  for (let [first, last] of ranges) {
    for (let other = others[next]; other && other[0] <= last; other = others[++next]) {
      if (other[0] > first) left.push([first, other[0] - 1]);
      first = Math.max(first, other[1] + 1);
      if (other[1] > last) break;
    }
    if (first <= last) left.push([first, last]);
  }
  return left;
}

export const countOf = (ranges: Range[]): number =>
  ranges.reduce((sum, [first, last]) => sum + last - first + 1, 0);

/** If there are more than `most`, one range that covers them all. */
export const coarsen = (ranges: Range[], most: number): Range[] =>
  ranges.length <= most ? ranges : [[(ranges[0] as Range)[0], (ranges.at(-1) as Range)[1]]];
