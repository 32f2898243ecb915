/**
 * Who holds how much of something, for the largest holders alone. So it has a fixed size, however
 * many hold a little. One who is dropped from it is undercounted, which only ever lets more in.
 */
export type Shares = readonly (readonly [holder: string, amount: number])[];

const MAX_HOLDERS = 16;

export const shareOf = (shares: Shares, holder: string): number =>
  shares.find(([name]) => name === holder)?.[1] ?? 0;

/** The amount may be negative. A newcomer takes the place of the smallest, so that it can grow. */
export function addShare(shares: Shares, holder: string, amount: number): Shares {
  const others = shares.filter(([name]) => name !== holder);
  const total = shareOf(shares, holder) + amount;
  if (total <= 0) return others;
  if (others.length >= MAX_HOLDERS) others.sort((a, b) => b[1] - a[1]).length = MAX_HOLDERS - 1;
  return [...others, [holder, total]];
}
