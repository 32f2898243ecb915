/**
 * Finds the peer's living run among the frames of a durable transport, and pairs with it: at the
 * start, and again each time that the peer reloads.
 */
import { type Bytes, randomBytes, toHex } from "../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import type { Timer } from "../events.ts";
import {
  ABORT_CODES,
  aborted,
  type Frame,
  failure,
  headerOf,
  isSame,
  parseFrame,
  RUN_BYTES,
} from "./frames.ts";
import { Handshake } from "./handshake.ts";
import type { Mode } from "./modes.ts";

/** The app's own doing. It is known by identity, since a server can end a room with the same code. */
export const SUPERSEDED: SignalboxError = /* @__PURE__ */ new SignalboxError(
  "replaced",
  "A newer channel has this transport",
);

/** Once the peer has answered, the keys must be exchanged within this time. People get longer. */
const EXCHANGE_MS = 30_000;

const brokenOff = (cause?: SignalboxError): SignalboxError =>
  new SignalboxError(
    "not_verified",
    "The handshake broke off at the digits, as it would with someone in the middle. Ask the person before you try again",
    cause,
  );

export interface HandshakeEvents {
  send(frame: Bytes): void;
  /** Both sides have confirmed `current`. */
  ready(): void;
  /** Mail came that was not meant for this run. */
  unreadable(): void;
  failed(error: SignalboxError): void;
}

export class Handshakes {
  /** The latest handshake that has its keys. */
  current: Handshake | undefined;
  /** A later one that does not. Anyone can start one, so `current` goes on meanwhile. */
  #next: Handshake | undefined;
  readonly #run = randomBytes(RUN_BYTES);
  /** The runs that have confirmed. To pair with one again would hide what was cut out between. */
  readonly #met = new Set<string>();
  readonly #mode: Mode;
  readonly #events: HandshakeEvents;
  #timer: Timer;
  #ended = false;

  constructor(mode: Mode, events: HandshakeEvents) {
    this.#mode = mode;
    this.#events = events;
  }

  /** The handshake on which data may move now. */
  get ready(): Handshake | undefined {
    return this.current?.confirmed && this.current.awaits === "data" ? this.current : undefined;
  }

  hello(): Bytes {
    return headerOf("hello", this.#run, new Uint8Array(RUN_BYTES));
  }

  /** Takes frames one at a time. Gives each part, data or bye, opened, and throws at any fault. */
  async receive(data: unknown): Promise<Pick<Frame, "type" | "body"> | undefined> {
    const frame = parseFrame(data);
    if (frame ? isSame(frame.from, this.#run) : this.current) throw failure("tampered");
    if (!frame) return void this.#events.unreadable();

    const { type, from, to } = frame;
    let handshake = [this.#next, this.current].find((each) => isSame(from, each?.peer));
    if (type === "hello") {
      if (handshake) throw failure("tampered");
      return void (await this.#meet(from));
    }
    if (!isSame(to, this.#run)) {
      // A peer that has confirmed this run speaks to no earlier one.
      if (handshake?.awaits === "data") throw failure("tampered");
      return void (type === "data" && this.#events.unreadable());
    }
    if (type === "abort") throw aborted(frame.body);
    if (type === "key") handshake ??= await this.#meet(from);
    if (!handshake) throw failure("tampered");
    if (type === "key" || type === "commit" || type === "reveal") {
      return void (await this.#step(handshake, frame));
    }

    const body = await handshake.open(frame);
    if (type === "confirm") {
      this.#met.add(toHex(from));
      return void (this.ready && this.#events.ready());
    }
    if (!this.ready) throw failure("tampered");
    return { type, body };
  }

  /** Once it has our commitment a relay can try for the digits, and must not get to try again unseen. */
  judge(cause?: SignalboxError): SignalboxError | undefined {
    const ours = !cause || cause === SUPERSEDED || cause.code === "not_verified";
    return ours || !this.#isAtDigits() ? cause : brokenOff(cause);
  }

  /** Gives the frame that tells the peer of this failure, if it is one that it should hear of. */
  end(reason?: SignalboxError): Bytes | undefined {
    this.#ended = true;
    clearTimeout(this.#timer);
    // A peer that has our confirm may take the channel for open, and must not write into a dead one.
    const gaveUp = /timeout|too_large/.test(reason?.code ?? "") && this.current?.confirmed;
    const index = ABORT_CODES.indexOf(gaveUp ? "closed" : (reason?.code ?? ""));
    if (index < 0 || (reason?.code === "closed" && !gaveUp)) return undefined;
    return (this.#next ?? this.current)?.plain("abort", Uint8Array.of(index));
  }

  #isAtDigits(): boolean {
    const begun = this.#next ? this.#next.awaits !== "key" : false;
    return (
      this.#mode.verify !== undefined && (begun || (this.current !== undefined && !this.ready))
    );
  }

  async #meet(peer: Bytes): Promise<Handshake> {
    if (this.#isAtDigits()) throw brokenOff();
    if (this.#met.has(toHex(peer))) throw failure("tampered");
    clearTimeout(this.#timer);
    this.#next = new Handshake(this.#mode, this.#run, peer);
    this.#events.send(await this.#next.begin());
    return this.#next;
  }

  async #step(handshake: Handshake, frame: Frame): Promise<void> {
    const answer = await handshake.step(frame);
    if (this.#ended) return;
    if (frame.type === "key") {
      const message = "The peer stopped answering during the handshake. Try again";
      this.#timer = setTimeout(
        () =>
          this.ready === handshake || this.#events.failed(new SignalboxError("timeout", message)),
        EXCHANGE_MS,
      );
    }
    if (answer) return this.#events.send(answer);
    this.current = handshake;
    this.#next = undefined;
    const { verify } = this.#mode;
    if (!verify) return this.#confirm(handshake);

    clearTimeout(this.#timer);
    // Not awaited: the peer may refuse, or reload, while the person is looking.
    const asked = handshake.digits().then(verify);
    asked
      .then((agreed) => {
        if (agreed !== true) throw failure("not_verified");
        return this.#ended ? undefined : this.#confirm(handshake);
      })
      .catch((cause) => this.#events.failed(coded(cause, "not_verified", "verify threw")));
  }

  async #confirm(handshake: Handshake): Promise<void> {
    this.#events.send(await handshake.seal("confirm"));
    handshake.confirmed = true;
    if (this.ready === handshake) this.#events.ready();
  }
}
