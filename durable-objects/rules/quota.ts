/**
 * Whether a batch may be stored.
 *
 * What a mailbox holds is in its member's row, which a send writes anyway. Counting for the whole
 * room costs one more row for each send and each acknowledgement. So that census is taken only once
 * the room has grown to where one of its limits could be reached, and is kept up from then on.
 */
import { HEADER_BYTES } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { MESSAGE_CHARGE } from "../../protocol/frames.ts";
import type { Limits } from "../shared/settings.ts";
import type { Weight } from "./batches.ts";
import { type Holding, heldFrom, heldOnLabel, NOTHING, sendersOf } from "./holding.ts";
import type { Member, Members } from "./members.ts";
import { rollCapacity } from "./roll.ts";
import { addShare, shareOf } from "./shares.ts";
import type { Census, Store } from "./store.ts";

/**
 * How many times what it leaves free each may hold. Mail that is piling up stops first, so that it
 * holds up no other. A label with nothing waiting stops before plain mail does, and a sender as a
 * whole leaves some for other senders.
 */
const BACKLOG_SHARE = 15;
const NEW_LABEL_SHARE = 47;
const SENDER_SHARE = 127;
/** The most that a stored byte is charged: an empty message is a header. */
const CHARGE_PER_BYTE = MESSAGE_CHARGE / HEADER_BYTES;

const NO_MAIL: Census = { bytes: 0, boxes: 0, bytesBySender: [], boxesByOpener: [] };

const full = (limit: "MAX_MAILBOX_BYTES" | "MAX_ROOM_BYTES", limits: Limits): SignalboxError =>
  new SignalboxError(
    "mailbox_full",
    `Too much mail is waiting (${limit} is ${limits[limit]}). There is space again once it is read`,
  );

function countBoxes(census: Census, { bytes, opener }: Holding, sign: 1 | -1): Census {
  if (!bytes) return census;
  const boxesByOpener = addShare(census.boxesByOpener, opener, sign);
  return { ...census, boxes: census.boxes + sign, boxesByOpener };
}

export class Quota {
  readonly #store: Store;
  readonly #members: Members;
  readonly #limits: Limits;
  /** The room's mail is charged no more than this. Unset until the database has been measured. */
  #ceiling: number | undefined;

  constructor(store: Store, members: Members, limits: Limits) {
    this.#store = store;
    this.#members = members;
    this.#limits = limits;
  }

  /** Whether mail that leaves one mailbox may make space in another. */
  get isCounting(): boolean {
    return this.#store.state.census !== undefined;
  }

  /** Why there is no space for this batch, if there is none. */
  shortage(from: string, to: Member | undefined, batch: Weight): SignalboxError | undefined {
    const limits = this.#limits;
    const holding = to?.holding ?? NOTHING;
    const { charge, labels } = batch;

    // Whatever is empty takes one batch of any size, so that no setting can block a sender for ever.
    const free = limits.MAX_MAILBOX_BYTES - holding.bytes - charge;
    const plain = heldOnLabel(holding, from, "");
    const labelled = heldFrom(holding, from) - plain;
    const fits = ([label, own]: [string, number]): boolean => {
      if (!label) return plain + own <= BACKLOG_SHARE * free;
      const share = heldOnLabel(holding, from, label) ? BACKLOG_SHARE : NEW_LABEL_SHARE;
      return labelled + own <= share * free;
    };
    const fitsMailbox = plain + labelled + charge <= SENDER_SHARE * free && labels.every(fits);
    if (holding.bytes && !fitsMailbox) return full("MAX_MAILBOX_BYTES", limits);

    const census = this.#census(charge);
    if (!census?.bytes) return undefined;
    const backlogged = labels.some(([label]) => heldOnLabel(holding, from, label));
    const share = backlogged ? BACKLOG_SHARE : SENDER_SHARE;
    const own = shareOf(census.bytesBySender, from) + charge;
    const fitsRoom = own <= share * (limits.MAX_ROOM_BYTES - census.bytes - charge);
    return fitsRoom ? undefined : full("MAX_ROOM_BYTES", limits);
  }

  /**
   * Throws unless mail may wait for one more id. Mail to strangers stops early enough to leave a
   * mailbox for each who is `here`, and no one sender opens more than half of them.
   */
  checkOpening(from: string, to: "member" | "stranger", here: number): void {
    const census = this.#census(0);
    if (!census) return;
    const capacity = rollCapacity(this.#limits);
    const allowed =
      to === "member"
        ? census.boxes < capacity
        : census.boxes + here < capacity && shareOf(census.boxesByOpener, from) < capacity / 2;
    if (allowed) return;
    throw new SignalboxError(
      "room_full",
      "Mail waits for too many ids: twice MAX_MEMBERS from one sender, or four times from all",
    );
  }

  /** A mailbox's holding has changed, by mail from `sender`. */
  record(sender: string, before: Holding, after: Holding): void {
    const change = after.bytes - before.bytes;
    if (this.#ceiling !== undefined && change > 0) this.#ceiling += change;
    const { census } = this.#store.state;
    if (!census) return;
    const counted = countBoxes(countBoxes(census, before, -1), after, 1);
    const bytesBySender = addShare(census.bytesBySender, sender, change);
    this.#store.update({ census: { ...counted, bytes: census.bytes + change, bytesBySender } });
  }

  /** Stops counting, if the room has shrunk to well below where that began. */
  relax(): void {
    this.#ceiling = undefined;
    const mayStop = this.isCounting && !this.#couldReachLimit(this.#limits.MAX_ROOM_BYTES / 2);
    if (mayStop) this.#store.update({ census: undefined });
  }

  #couldReachLimit(charge: number): boolean {
    if (this.#store.state.roll.size >= rollCapacity(this.#limits) / 2) return true;
    const bound = (this.#limits.MAX_ROOM_BYTES * BACKLOG_SHARE) / (BACKLOG_SHARE + 1) - charge;
    if (this.#ceiling === undefined || this.#ceiling > bound) {
      const { bytes, entries } = this.#store.state.feeds;
      const ofFeeds = bytes - entries * MESSAGE_CHARGE;
      this.#ceiling = (this.#store.host.size() - ofFeeds) * CHARGE_PER_BYTE;
    }
    return this.#ceiling > bound;
  }

  #census(charge: number): Census | undefined {
    if (!this.isCounting && this.#store.exists && this.#couldReachLimit(charge)) {
      let census = NO_MAIL;
      for (const { holding } of this.#members.all()) {
        let { bytesBySender } = census;
        for (const sender of sendersOf(holding)) {
          bytesBySender = addShare(bytesBySender, sender, heldFrom(holding, sender));
        }
        const bytes = census.bytes + holding.bytes;
        census = { ...countBoxes(census, holding, 1), bytes, bytesBySender };
      }
      this.#store.update({ census });
    }
    return this.#store.state.census;
  }
}
