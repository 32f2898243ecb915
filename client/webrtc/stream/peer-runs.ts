/** The runs of the peer: which one is living, and when what one of them sent must be given up as lost. */
import type { Timer } from "../../events.ts";
import type { Incoming } from "../../incoming.ts";
import { type Position, Reader } from "./reader.ts";

export interface Positions {
  get(run: string): Position | undefined;
  set(run: string, position: Position): void;
}

/** The way through the room. */
export interface Mailbox {
  send(frame: object, options?: { live: boolean }): Promise<void>;
  isUp(): boolean;
  peerIsHere(): boolean;
  /** Resolves when the mail that waits for us now has come, or with `orDown`, the room is down. */
  caughtUp(orDown?: boolean): Promise<void>;
  /** How far the streams that this page has closed had come. */
  positions: Positions;
}

/** How long a peer that is in the room may say nothing about a hole. */
const REPAIR_MS = 15_000;
const MAX_RUNS = 64;
/** How many runs a notice speaks of. Any earlier one has stopped listening. */
const CONFIRMED_RUNS = 2;

interface Run {
  reader: Reader;
  /**
   * "ended" once nothing more of it can come, and any loss has been reported. "given up" is the same
   * for one that was heard only by mail, and so may yet prove to be the newest.
   */
  phase: "heard by mail" | "living" | "succeeded" | "given up" | "ended";
  /** Resolves when all mail that is older than this run has been read. */
  settled?: Promise<void>;
  repair?: Timer;
}

const isOver = ({ phase }: Run): boolean => phase === "ended" || phase === "given up";

export interface RunEvents {
  gap(): void;
  failed(cause: unknown): void;
}

export class PeerRuns {
  /** Another run was known before the living one. */
  hadEarlier = false;
  readonly #runs = new Map<string, Run>();
  readonly #incoming: Incoming;
  readonly #mailbox: Mailbox | undefined;
  readonly #events: RunEvents;
  #lastMailed: Run | undefined;
  #closed = false;

  constructor(incoming: Incoming, mailbox: Mailbox | undefined, events: RunEvents) {
    this.#incoming = incoming;
    this.#mailbox = mailbox;
    this.#events = events;
  }

  /** Mail may be old, so only a live or direct frame shows which run is living. */
  hear(name: string, mailed: boolean): { reader: Reader; standing: "new" | "living" | "past" } {
    const run = this.#runs.get(name) ?? this.#add(name);
    const { reader } = run;
    if (mailed && run !== this.#lastMailed) {
      // The mailbox is in order, so whatever it had of the run before this one has come.
      if (this.#lastMailed) this.#finish(this.#lastMailed);
      this.#lastMailed = run;
    }
    if (run.phase === "living") return { reader, standing: mailed ? "past" : "living" };
    const mayBeNew = run.phase === "heard by mail" || run.phase === "given up";
    if (mailed || !mayBeNew) return { reader, standing: "past" };

    const others = [...this.#runs.values()].filter((other) => other !== run);
    this.hadEarlier = others.length > 0;
    run.phase = "living";
    for (const other of others) if (other.phase === "living") other.phase = "succeeded";
    // The goodbye of an earlier run may be in the mailbox still.
    run.settled = this.#caughtUp().then(() => {
      if (run.phase !== "living") return;
      for (const other of this.#runs.values()) if (other !== run) this.#finish(other);
    });
    return { reader, standing: "new" };
  }

  /** Those whose senders may be listening, the living one first. */
  latest(): [string, Reader][] {
    const runs = [...this.#runs].reverse();
    const living = runs.filter(([, { phase }]) => phase === "living");
    return [...living, ...runs]
      .slice(0, CONFIRMED_RUNS + living.length)
      .map(([name, { reader }]) => [name, reader]);
  }

  /** Resolves when all that the mailbox holds of this run up to chunk `sent`, or of earlier runs, has come. */
  async settle(reader: Reader, sent: number): Promise<void> {
    const run = this.#runOf(reader);
    if (!run) return;
    clearTimeout(run.repair);
    await run.settled;
    // Without the room, what is missing is better sent again than waited for.
    if (reader.received < sent) await this.#mailbox?.caughtUp(true);
    if (reader.hasHole) this.awaitRepair(reader);
  }

  heardBye(reader: Reader): void {
    reader.saidBye = true;
    if (reader.hasHole) this.awaitRepair(reader);
  }

  /** A sender that is still there fills a hole when it hears of it. */
  awaitRepair(reader: Reader): void {
    const run = this.#runOf(reader);
    if (!run) return;
    clearTimeout(run.repair);
    const mayRepair = !isOver(run) && (this.#mailbox?.peerIsHere() ?? true);
    const giveUp = (): void => {
      const { repair } = run;
      this.#caughtUp().then(() => run.repair === repair && this.#skipHoles(reader));
    };
    run.repair = setTimeout(giveUp, mayRepair && !reader.saidBye ? REPAIR_MS : 0);
  }

  reconsider(): void {
    for (const { reader } of this.#runs.values()) if (reader.hasHole) this.awaitRepair(reader);
  }

  skipAllHoles(): void {
    for (const { reader } of this.#runs.values()) this.#skipHoles(reader);
  }

  close(): void {
    this.#closed = true;
    for (const [name, { reader, repair }] of this.#runs) {
      clearTimeout(repair);
      if (reader.hasBegun) this.#mailbox?.positions.set(name, reader.position);
    }
  }

  #add(name: string): Run {
    const reader = new Reader(this.#incoming, this.#mailbox?.positions.get(name));
    const run: Run = { reader, phase: "heard by mail" };
    this.#runs.set(name, run);
    const excess =
      this.#runs.size > MAX_RUNS && [...this.#runs].find(([, { phase }]) => phase !== "living");
    if (excess) {
      this.#finish(excess[1]);
      this.#runs.delete(excess[0]);
    }
    return run;
  }

  /** One that said no goodbye may have died holding messages for us. */
  #finish(run: Run): void {
    if (isOver(run) || this.#closed) return;
    run.phase = run.phase === "heard by mail" ? "given up" : "ended";
    if (run.reader.hasHole) this.#skipHoles(run.reader);
    else if (!run.reader.saidBye) this.#events.gap();
  }

  #skipHoles(reader: Reader): void {
    try {
      while (reader.hasHole && !this.#closed) {
        this.#events.gap();
        reader.skipHole();
      }
    } catch (cause) {
      this.#events.failed(cause);
    }
  }

  #runOf(reader: Reader): Run | undefined {
    return this.#closed ? undefined : [...this.#runs.values()].find((run) => run.reader === reader);
  }

  async #caughtUp(): Promise<void> {
    await this.#mailbox?.caughtUp();
  }
}
