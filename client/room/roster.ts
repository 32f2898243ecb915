/** Who else is here: one snapshot for each connection, then changes. */
import type { SignalboxError } from "../../protocol/errors.ts";
import { GRACE_MS, LEASE_MS, type PeerEntry } from "../../protocol/frames.ts";
import { decodeValue } from "../../protocol/value.ts";
import { Listeners, type Timer } from "../events.ts";
import { now } from "../host.ts";
import type { Peer, PresenceEvent } from "./types.ts";

export class Roster {
  readonly peers = new Map<string, Peer>();
  readonly listeners: Listeners<[PresenceEvent]>;
  /** Each `meta` as it came, by which a change is known. */
  readonly #encoded = new Map<string, string>();
  /** Peers whose connection broke, or whom a snapshot lacked. Most are back in a moment. */
  readonly #leaving = new Map<string, Timer>();
  readonly #sweep: () => void;
  readonly #graceMs: number;
  #watched = false;
  #dueAt: number | undefined;
  #timer: Timer;

  /** `sweep` asks the server to look for members that have gone silent. */
  constructor(
    report: (error: SignalboxError) => void,
    timeScale: number | undefined,
    sweep: () => void,
  ) {
    this.#graceMs = GRACE_MS * (timeScale ?? 1);
    this.listeners = new Listeners(report);
    this.#sweep = sweep;
  }

  snapshot(entries: PeerEntry[]): void {
    const absent = new Map(this.peers);
    for (const { id } of entries) absent.delete(id);
    for (const [id, { lastSeen }] of absent) this.left(id, lastSeen, this.#graceMs);
    for (const entry of entries) this.here(entry);
  }

  here({ id, user, meta: bytes, lastSeen }: PeerEntry): void {
    const known = this.peers.get(id);
    const meta = bytes && decodeValue(bytes);
    const encoded = bytes?.join();
    const peer = user ? { user, meta, lastSeen } : { meta, lastSeen };
    const changed = !known || known.user !== user || this.#encoded.get(id) !== encoded;
    if (known) this.#dropNotes(id);
    if (encoded) this.#encoded.set(id, encoded);
    this.peers.set(id, peer);
    if (changed && this.listeners.size)
      this.listeners.emit({ type: known ? "update" : "join", id, ...peer });
  }

  left(id: string, lastSeen: number, grace: number): void {
    const peer = this.peers.get(id);
    if (!peer || (grace && this.#leaving.has(id))) return;
    if (grace)
      return void this.#leaving.set(
        id,
        setTimeout(() => this.left(id, lastSeen, 0), grace),
      );
    this.#dropNotes(id);
    this.peers.delete(id);
    this.listeners.emit({ type: "leave", id, ...peer, lastSeen });
  }

  /** The app cares who is here, so from now on this client prompts the server's sweep. */
  watch(): void {
    if (this.#watched) return;
    this.#watched = true;
    if (this.#dueAt !== undefined) this.due(this.#dueAt - now());
  }

  due(ms: number): void {
    this.#dueAt = now() + ms;
    clearTimeout(this.#timer);
    if (!this.#watched) return;
    // The jitter lets one prompt's answer reach most other listeners before they prompt too.
    this.#timer = setTimeout(
      () => {
        if (this.peers.size) this.#sweep();
        this.due(LEASE_MS);
      },
      Math.max(0, ms) + Math.random() * 900,
    );
  }

  /** While offline we cannot know who has come back, so the next snapshot decides. */
  pause(): void {
    this.#dueAt = undefined;
    for (const timer of [this.#timer, ...this.#leaving.values()]) clearTimeout(timer);
    this.#leaving.clear();
  }

  #dropNotes(id: string): void {
    clearTimeout(this.#leaving.get(id));
    this.#leaving.delete(id);
    this.#encoded.delete(id);
  }
}
