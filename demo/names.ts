/**
 * Anyone can type any name. So a name is bound to the key that used it: a member's id, which comes
 * from its secret, or the address that sealed a letter. Where two keys have used one, both are shown.
 */
import type { Card } from "./cards.ts";

const owners = new Map<string, Set<string>>();

export function nameOf(owner: string, card: Partial<Card> | undefined): string {
  const name = typeof card?.name === "string" ? card.name.slice(0, 40) : "Someone";
  const look = name
    .normalize("NFKC")
    .toLowerCase()
    .replace(/[\s\p{C}]/gu, "");
  // One person has an id and an address, and those are not two claims.
  const claim = `${owner.startsWith("sba1_")} ${look}`;
  const known = owners.get(claim) ?? new Set();
  owners.set(claim, known.add(owner));
  return known.size > 1 ? `${name} (name shared, key …${owner.slice(-6)})` : name;
}
