/**
 * The receiving half of a stream, for one run of the peer. It takes chunks strictly in turn. One that
 * comes out of turn shows a hole, and is kept until the sender has filled that, or will not.
 */

import { Assembler, checkPart } from "../../../protocol/assembler.ts";
import { type Bytes, viewOf } from "../../../protocol/bytes.ts";
import { SignalboxError } from "../../../protocol/errors.ts";
import { decodeValue } from "../../../protocol/value.ts";
import { type Deferred, deferred } from "../../events.ts";
import { deliverBatch, type Incoming } from "../../incoming.ts";
import { CHUNK_BYTES, CHUNK_CHARGE, type Chunk, MAX_MESSAGE_BYTES } from "./frames.ts";

/** How far the app has come: the last chunk of a whole unit, and how many messages of the next. */
export interface Position {
  n: number;
  skip: number;
}

/** A batch may have its last message on top of this many bytes of others. */
const MAX_UNIT_BYTES = MAX_MESSAGE_BYTES + CHUNK_BYTES;
const MAX_HELD_BYTES = 2 * MAX_MESSAGE_BYTES;

const isSound = ({ n, at, size, bytes }: Chunk): boolean =>
  Number.isSafeInteger(n) &&
  size <= MAX_UNIT_BYTES &&
  viewOf(bytes)?.length === Math.min(CHUNK_BYTES, size - at);

export class Reader {
  /** The last chunk that was taken in turn. */
  received: number;
  /** Until then any unit may be the first, since an earlier page may have had those before it. */
  hasBegun: boolean;
  saidBye = false;
  lastQuestion = 0;
  readonly #incoming: Incoming;
  #assembler = new Assembler();
  /** Where the next chunk lies in its unit. Unset while the rest of a lost unit is passed over. */
  #offset: number | undefined = 0;
  /** What came out of turn. The mailbox keeps each until it is `handled`. */
  readonly #early = new Map<number, { chunk: Chunk; handled: Deferred<unknown> }>();
  #earlyBytes = 0;
  #firstEarly = Infinity;
  #position: Position;
  /** Units that the app has not had whole: `Incoming`'s count of messages before each, and after it. */
  readonly #unhanded: { n: number; from: number; to: number }[] = [];
  #lastHandled: Promise<unknown> | undefined;

  constructor(incoming: Incoming, position?: Position) {
    this.#incoming = incoming;
    this.#position = position ?? { n: 0, skip: 0 };
    this.received = this.#position.n;
    this.hasBegun = position !== undefined;
  }

  get hasHole(): boolean {
    return this.#early.size > 0;
  }

  get position(): Position {
    const { handed } = this.#incoming;
    const first = this.#unhanded.findIndex(({ to }) => to > handed);
    const done = this.#unhanded.splice(0, first < 0 ? this.#unhanded.length : first).pop();
    if (done) this.#position = { n: done.n, skip: 0 };
    const [next] = this.#unhanded;
    return next ? { n: this.#position.n, skip: Math.max(0, handed - next.from) } : this.#position;
  }

  /** Gives a promise while the chunk's messages are not yet handled. */
  take(chunk: Chunk): Promise<unknown> | undefined {
    if (!isSound(chunk) || this.#incoming.held + this.#earlyBytes > MAX_HELD_BYTES) {
      throw new SignalboxError(
        "too_large",
        "The peer sent a malformed chunk, or more than the limits allow",
      );
    }
    if (chunk.n <= this.received) return this.#lastHandled;
    if (!this.#isNext(chunk)) return this.#keep(chunk);
    const handled = this.#accept(chunk);
    this.#takeEarly();
    return handled;
  }

  /** An earlier run of ours has had all up to this chunk. */
  skipTo(n: number): void {
    if (n <= this.received) return;
    this.#restartAt(n, 0);
    this.#unhanded.push({ n, from: this.#incoming.accepted, to: this.#incoming.accepted });
    this.#position = { n: this.#position.n, skip: 0 };
    this.#takeEarly();
  }

  /** Goes on past the first hole. The caller has told the app. */
  skipHole(): void {
    this.#restartAt(this.#firstEarly - 1, undefined);
    this.#position = { n: this.#position.n, skip: 0 };
    this.#takeEarly();
  }

  #restartAt(n: number, offset: number | undefined): void {
    this.hasBegun = true;
    this.received = n;
    this.#offset = offset;
    this.#assembler = new Assembler();
  }

  #isNext({ n, at }: Chunk): boolean {
    if (!this.hasBegun) return at === 0 && n < this.#firstEarly;
    return n === this.received + 1;
  }

  #keep(chunk: Chunk): Promise<unknown> | undefined {
    const entry = this.#early.get(chunk.n) ?? { chunk, handled: deferred<unknown>() };
    if (entry.chunk === chunk) this.#earlyBytes += chunk.bytes.length + CHUNK_CHARGE;
    this.#early.set(chunk.n, entry);
    this.#firstEarly = Math.min(this.#firstEarly, chunk.n);
    // A unit may be larger than the mailbox, so its last chunk stands for it there.
    return chunk.at + chunk.bytes.length === chunk.size ? entry.handled.promise : undefined;
  }

  #takeEarly(): void {
    if (this.#firstEarly > this.received + 1) return;
    const waiting = [...this.#early].sort(([a], [b]) => a - b);
    this.#firstEarly = Infinity;
    for (const [n, { chunk, handled }] of waiting) {
      if (n > this.received + 1) {
        this.#firstEarly = n;
        return;
      }
      this.#early.delete(n);
      this.#earlyBytes -= chunk.bytes.length + CHUNK_CHARGE;
      handled.resolve(n <= this.received ? this.#lastHandled : this.#accept(chunk));
    }
  }

  #accept(chunk: Chunk): Promise<unknown> | undefined {
    if (!this.hasBegun) this.#position = { n: chunk.n - 1, skip: 0 };
    this.hasBegun = true;
    this.received = chunk.n;
    if (chunk.at === 0) this.#offset ??= 0;
    if (this.#offset === undefined) return undefined;
    if (chunk.at !== this.#offset)
      throw new SignalboxError("bad_frame", "The peer's chunks do not fit together");
    const unit =
      chunk.bytes.length === chunk.size ? chunk.bytes : this.#assembler.add(checkPart(chunk));
    this.#offset = unit ? 0 : chunk.at + chunk.bytes.length;
    return unit && this.#deliver(chunk, unit);
  }

  #deliver({ n, batch }: Chunk, unit: Bytes): Promise<unknown> | undefined {
    const incoming = this.#incoming;
    const skip = this.#unhanded.length ? 0 : this.#position.skip;
    // Noted first, because a listener may close the stream, which then asks for the position.
    const entry = {
      n,
      from: incoming.accepted - skip,
      to: batch ? Infinity : incoming.accepted + 1,
    };
    this.#unhanded.push(entry);
    this.#lastHandled = batch
      ? deliverBatch(incoming, unit, skip)
      : incoming.deliver(unit.length + CHUNK_CHARGE, decodeValue(unit));
    entry.to = incoming.accepted;
    return this.#lastHandled;
  }
}
