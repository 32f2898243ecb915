/** What a caller has been admitted to do. The Worker finds that out, and the objects hold the caller to it. */
import { matches } from "../../protocol/claims.ts";
import { readOnlyToken, SignalboxError } from "../../protocol/errors.ts";
import { sizeInAttachment } from "./sizes.ts";

export interface Rights {
  /** When its token runs out, in ms. */
  expires?: number | undefined;
  readOnly?: boolean | undefined;
  /** The `feeds` claims of its token and of `authorize`. Each must allow what it does. */
  feeds?: [pattern: string, letters: string][][] | undefined;
  /** Whom it was admitted as, and when that was vouched for, in ms. A revocation goes by these. */
  sub?: string | undefined;
  issuedAt?: number | undefined;
  /** Stands for the settings under which its token was accepted. */
  signer?: number | undefined;
  /** That of its page, unless it is the deployment's own. */
  origin?: string | undefined;
}

/** The rights alone, from a ticket or an attachment that has them among its fields. */
export function rightsOf(given: Rights): Rights {
  const { expires, readOnly, feeds, sub, issuedAt, signer, origin } = given;
  return { expires, readOnly, feeds, sub, issuedAt, signer, origin };
}

/** About what the `feeds` claims take in a socket's attachment, and the most that they may. */
export const sizeOfClaims = ({ feeds = [] }: Rights): number =>
  feeds
    .flat()
    .reduce((sum, [pattern, letters]) => sum + sizeInAttachment(pattern + letters) + 10, 0);
export const MAX_CLAIMS_SIZE = 8500;

const VERBS = { r: "read", w: "publish to", m: "moderate" };
export type Letter = keyof typeof VERBS;

export function mayUse({ feeds, readOnly }: Rights, letter: Letter, label = ""): boolean {
  if (readOnly && letter !== "r") return false;
  if (!feeds) return letter !== "m";
  return feeds.every((claim) =>
    claim.some(([pattern, letters]) => letters.includes(letter) && matches(pattern, label)),
  );
}

export const lacksLetter = (letter: Letter): SignalboxError =>
  new SignalboxError(
    "forbidden",
    `You may not ${VERBS[letter]} this feed. Ask for a token whose \`feeds\` gives its label "${letter}"`,
  );

export function checkWritable({ readOnly }: Rights): void {
  if (readOnly) throw readOnlyToken();
}

export function checkMayUse(rights: Rights, letter: Letter, label: string | undefined): void {
  if (letter !== "r") checkWritable(rights);
  if (!mayUse(rights, letter, label)) throw lacksLetter(letter);
}
