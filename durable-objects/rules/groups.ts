/** Guests: sessions that have no mailbox, and meet in named groups. Nothing here is stored. */
import { SignalboxError } from "../../protocol/errors.ts";
import { sizeInAttachment } from "../shared/sizes.ts";
import { Fanout } from "./fanout.ts";

export interface Guest {
  /** The names of its groups, kept in the attachment. Unset for one that is no guest. */
  groups: string[] | undefined;
  isOpen(): boolean;
  write(text: string): void;
  save(): void;
}

const MAX_GROUPS = 256;
/** An attachment holds 16 KiB. */
const MAX_NAME_BYTES = 12_000;

export class Groups {
  readonly #guests = new Set<Guest>();
  readonly #groups = new Map<string, Set<Guest>>();
  readonly #fanout = new Fanout();

  /** Takes in a guest that is new, or has outlived hibernation. */
  enter(guest: Guest): void {
    this.#guests.add(guest);
    for (const name of guest.groups ?? []) this.#index(guest, name);
  }

  /** The guest's session has ended. */
  forget(guest: Guest): void {
    this.#guests.delete(guest);
    for (const name of guest.groups ?? []) this.#unindex(guest, name);
  }

  add(guest: Guest, name: string): void {
    if (!this.#guests.has(guest) || this.#groups.get(name)?.has(guest)) return;
    const names = [...(guest.groups ?? []), name];
    const size = names.reduce((sum, each) => sum + sizeInAttachment(each), 0);
    if (names.length > MAX_GROUPS || size > MAX_NAME_BYTES) {
      const limit = `${MAX_GROUPS} topics, with ${MAX_NAME_BYTES} bytes in their names`;
      throw new SignalboxError("too_large", `A socket has at most ${limit}`);
    }
    guest.groups = names;
    guest.save();
    this.#index(guest, name);
  }

  remove(guest: Guest, name: string): void {
    guest.groups = guest.groups?.filter((other) => other !== name);
    guest.save();
    this.#unindex(guest, name);
  }

  /** All the guests of one object speak one dialect, which may name their type here. */
  members<Kind extends Guest>(name: string): Kind[] {
    return [...(this.#groups.get(name) ?? [])].filter((guest) => guest.isOpen()) as Kind[];
  }

  send(name: string, text: string, except?: Guest): void {
    this.#fanout.run(() => {
      for (const guest of this.members(name)) if (guest !== except) guest.write(text);
    });
  }

  #index(guest: Guest, name: string): void {
    this.#groups.set(name, (this.#groups.get(name) ?? new Set<Guest>()).add(guest));
  }

  #unindex(guest: Guest, name: string): void {
    const group = this.#groups.get(name);
    if (group?.delete(guest) && !group.size) this.#groups.delete(name);
  }
}
