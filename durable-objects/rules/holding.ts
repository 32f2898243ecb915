/** What one mailbox holds, and whose it is. It rests in the member's row. */
import type { Bytes } from "../../protocol/bytes.ts";
import type { Range } from "../../protocol/frames.ts";
import type { Weight } from "./batches.ts";
import type { Entry } from "./log.ts";
import { addShare, type Shares, shareOf } from "./shares.ts";

export interface Holding {
  /** The charge and the number of all its messages, the `handled` ones included. */
  readonly bytes: number;
  readonly messages: number;
  /** The sender who found the mailbox empty. */
  readonly opener: string;
  /** The bytes of each sender, and of each label of a sender. */
  readonly shares: Shares;
  /** Messages that are acknowledged, but whose batch is not yet worth rewriting without them. */
  readonly handled: Range[];
  /**
   * A small batch that found the mailbox empty. It is here and not in the log, so that storing it
   * and letting go of it write one row each.
   */
  readonly front?: { readonly entry: Entry; readonly batch: Bytes } | undefined;
}

export const NOTHING: Holding = { bytes: 0, messages: 0, opener: "", shares: [], handled: [] };

const senderKey = (sender: string): string => `* ${sender}`;
const labelKey = (sender: string, label: string): string => `${label.length} ${label}${sender}`;

export const heldFrom = ({ shares }: Holding, sender: string): number =>
  shareOf(shares, senderKey(sender));

export const heldOnLabel = ({ shares }: Holding, sender: string, label: string): number =>
  shareOf(shares, labelKey(sender, label));

/** The holding with a batch added, or with a `sign` of -1, taken away. */
export function withBatch(holding: Holding, sender: string, batch: Weight, sign: 1 | -1): Holding {
  const bytes = holding.bytes + sign * batch.charge;
  if (bytes <= 0) return NOTHING;
  let shares = addShare(holding.shares, senderKey(sender), sign * batch.charge);
  for (const [label, charge] of batch.labels) {
    shares = addShare(shares, labelKey(sender, label), sign * charge);
  }
  const messages = holding.messages + sign * batch.count;
  return { ...holding, bytes, messages, opener: holding.opener || sender, shares };
}

/** Those who hold most. */
export const sendersOf = ({ shares }: Holding): string[] =>
  shares.flatMap(([key]) => (key.startsWith(senderKey("")) ? key.slice(senderKey("").length) : []));
