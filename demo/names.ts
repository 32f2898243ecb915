/**
 * Anyone can type any name. So a name is bound to the id that used it, which comes from a secret.
 * Where two ids have used one, both are shown.
 */

/** A member's `meta`. */
export interface Card {
  name: string;
}

const owners = new Map<string, Set<string>>();

export function nameOf(owner: string, card: Partial<Card> | undefined): string {
  const name = typeof card?.name === "string" ? card.name.slice(0, 40) : "Someone";
  const look = name
    .normalize("NFKC")
    .toLowerCase()
    .replace(/[\s\p{C}]/gu, "");
  const known = owners.get(look) ?? new Set();
  owners.set(look, known.add(owner));
  return known.size > 1 ? `${name} (name shared, key …${owner.slice(-6)})` : name;
}
