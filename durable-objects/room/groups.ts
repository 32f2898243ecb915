/** Guests: sessions that have no mailbox, and meet in named groups. Nothing here is stored. */
import { SignalboxError } from "../../protocol/errors.ts";
import type { Meter } from "../log/meter.ts";
import { sizeInAttachment } from "../shared/sizes.ts";
import { Fanout } from "./fanout.ts";
import type { Participant } from "./participant.ts";

/** What a dialect sees of a guest other than its own. To reach one, it must `submit`. */
export type Guest = Pick<Participant, "groups" | "isOpen">;

const MAX_GROUPS = 256;
/** An attachment holds 16 KiB. */
const MAX_NAME_BYTES = 12_000;

export class Groups {
  readonly #groups = new Map<string, Set<Guest>>();
  readonly #fanout = new Fanout();
  readonly #meter: Meter;

  constructor(meter: Meter) {
    this.#meter = meter;
  }

  /** Takes back a guest that has outlived hibernation. */
  restore(guest: Guest): void {
    for (const name of guest.groups ?? []) this.#index(guest, name);
  }

  /** The guest's session has ended. */
  forget(guest: Guest): void {
    for (const name of guest.groups ?? []) this.#unindex(guest, name);
  }

  add(guest: Guest, name: string): void {
    if (!guest.isOpen() || this.#groups.get(name)?.has(guest)) return;
    const names = [...(guest.groups ?? []), name];
    const size = names.reduce((sum, each) => sum + sizeInAttachment(each), 0);
    if (names.length > MAX_GROUPS || size > MAX_NAME_BYTES) {
      const limit = `${MAX_GROUPS} topics, with ${MAX_NAME_BYTES} bytes in their names`;
      throw new SignalboxError("too_large", `A socket has at most ${limit}`);
    }
    this.#set(guest, names);
    this.#index(guest, name);
  }

  remove(guest: Guest, name: string): void {
    this.#set(guest, guest.groups?.filter((other) => other !== name) ?? []);
    this.#unindex(guest, name);
  }

  /** All the guests of one object speak one dialect, which may name their type here. */
  members<Kind extends Guest>(name: string): Kind[] {
    const guests = [...(this.#groups.get(name) ?? [])];
    this.#meter.items(4 * guests.length);
    return guests.filter((guest) => guest.isOpen()) as Kind[];
  }

  /** For the room's own words, such as who has come. What a guest says goes through `submit`. */
  notify(guests: Guest[], text: string): void {
    this.#fanout.run(() => {
      for (const guest of guests) if (guest.isOpen()) (guest as Participant).write(text);
    });
  }

  #set(guest: Guest, names: string[]): void {
    this.#meter.items(names.length);
    guest.groups = names;
    (guest as Participant).save();
  }

  #index(guest: Guest, name: string): void {
    this.#groups.set(name, (this.#groups.get(name) ?? new Set<Guest>()).add(guest));
  }

  #unindex(guest: Guest, name: string): void {
    const group = this.#groups.get(name);
    if (group?.delete(guest) && !group.size) this.#groups.delete(name);
  }
}
