/** `Link`: a connection that keeps itself up over two slots, each of which holds only its latest value. */
import { randomId } from "../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import {
  deferred,
  Listeners,
  quiet,
  type Subscribe,
  type Timer,
  type Unsubscribe,
} from "../events.ts";
import { attach, attached } from "../host.ts";
import type { Data, Gap } from "../room/types.ts";
import { serviceOf } from "../service.ts";
import type { ReadWriteInterface } from "../slots.ts";
import { Dialer, noWebRtc, type RtcOptions } from "./dialer.ts";
import type { Signal } from "./negotiation.ts";
import { readChannel, Stream } from "./stream/stream.ts";

export interface LinkOptions extends RtcOptions {
  readWriteInterface: ReadWriteInterface;
  /** True on exactly one side, which makes the offers. */
  priority: boolean;
  /** The same as `onUp` and `onDown`, and the link's members of the other three names. */
  onConnect?: (() => unknown) | undefined;
  onClose?: ((reason: SignalboxError) => unknown) | undefined;
  onError?: ((error: SignalboxError) => unknown) | undefined;
  onMessage?: ((data: Data) => unknown) | undefined;
  onPresenceUpdate?: ((lastSeen: number) => void) | undefined;
  /** Ignored, with a warning: nothing is encrypted with these. */
  privateKey?: unknown;
  publicKey?: unknown;
}

/** What a side keeps in its slot. */
interface Note {
  /** Random for each `connect`. */
  run: string;
  /** The writer's clock, which serves `lastSeen` alone. */
  at: number;
  /** The run that `signal` is meant for. An offer that names no living run is stale, whatever its age. */
  peer?: string | undefined;
  signal?: Signal | undefined;
  /** Counts the signals, since the same note is read many times. */
  n: number;
}

const PRESENCE_MS = 60_000;
const POLL_MS = 1000;
const CONNECTED_POLL_MS = 20_000;
/** How long `connect` waits for the other side before it resolves anyway. */
const PATIENCE_MS = 5000;

let warnedOfKeys = false;

function warnOfKeys({ privateKey, publicKey }: LinkOptions): void {
  if (warnedOfKeys || !(privateKey || publicKey)) return;
  warnedOfKeys = true;
  console.warn(
    "Signalbox: Link ignores privateKey and publicKey, so its signaling is NOT encrypted, and the server could get between the peers. Wrap the link in secure() from signalbox/e2ee.",
  );
}

/** Private fields are out of reach behind a Proxy. */
const unwrapped = (link: Link): Link => attached(link, "self") as Link;

export class Link {
  /** When the other side was last active, in ms since 1970. */
  lastSeen: number | null = null;
  onPresenceUpdate?: ((lastSeen: number) => void) | undefined;
  readonly #options: LinkOptions;
  readonly #stream = new Stream();
  readonly #ups = new Listeners(this.#stream.report);
  readonly #downs = new Listeners<[SignalboxError]>(this.#stream.report);
  readonly #presence = new Listeners<[number]>(this.#stream.report);
  #dialer: Dialer | undefined;
  #connected = false;
  #ours: Note = { run: "", at: 0, n: 0 };
  #theirs: Note | undefined;
  #writing: Promise<void> = Promise.resolve();
  #started = deferred();
  #stops: Unsubscribe[] = [];
  #poll: Timer;
  #rewrite: Timer;

  readonly onMessage: Subscribe<[data: Data]> = this.#stream.incoming.listen;
  readonly onUp: Subscribe<[]> = this.#ups.add;
  readonly onDown: Subscribe<[reason: SignalboxError]> = this.#downs.add;
  /** The other side reloaded, so messages may be lost. */
  readonly onGap: Subscribe<[gap: Gap]> = this.#stream.gaps.add;
  readonly onError: Subscribe<[error: SignalboxError]> = this.#stream.onError;

  constructor(options: LinkOptions) {
    const slots = options?.readWriteInterface;
    if (typeof slots?.read !== "function" || typeof slots.write !== "function") {
      throw new SignalboxError("bad_request", "readWriteInterface must have read and write");
    }
    attach(this, "self", this);
    this.#options = options;
    this.#presence.add((time) => this.onPresenceUpdate?.(time));
    this.#stream.closes.add(() => this.disconnect());
    const { onConnect, onClose, onError, onMessage, onPresenceUpdate } = options;
    if (onConnect) this.onUp(onConnect);
    if (onClose) this.onDown(onClose);
    if (onError) this.onError(onError);
    if (onMessage) this.onMessage(onMessage);
    this.onPresenceUpdate = onPresenceUpdate;
    warnOfKeys(options);
  }

  get connected(): boolean {
    return unwrapped(this).#connected;
  }

  get disconnected(): boolean {
    return !unwrapped(this).#connected;
  }

  get bufferedAmount(): number {
    return unwrapped(this).#stream.buffered;
  }

  /** Holds the message until the other side has it, however often the link reconnects. */
  send(data: unknown): void {
    unwrapped(this).#stream.send(data);
  }

  flush(): Promise<void> {
    return unwrapped(this).#stream.flush();
  }

  /** Resolves once connected, or after five seconds without. It goes on trying until `disconnect`. */
  connect(): Promise<void> {
    return unwrapped(this).#connect();
  }

  disconnect(): void {
    unwrapped(this).#disconnect();
  }

  #connect(): Promise<void> {
    const {
      readWriteInterface: slots,
      priority,
      RTCPeerConnection: Peer = globalThis.RTCPeerConnection,
    } = this.#options;
    if (!Peer) return quiet(Promise.reject(noWebRtc()));
    if (this.#dialer) return this.#started.promise;
    this.#started = deferred();
    this.#ours = { run: randomId(), at: 0, n: 0 };
    this.#dialer = new Dialer({
      ...this.#options,
      leader: priority,
      trickle: false,
      connectMs: PRESENCE_MS,
      service: serviceOf(slots),
      wanted: () => !!this.#ours.peer,
      signal: (signal) => this.#write({ signal, n: this.#ours.n + 1 }),
      began: ({ reliable }) => readChannel(reliable, (frame) => this.#stream.receive(frame)),
      changed: () => this.#changed(),
    });

    const patience = setTimeout(this.#started.resolve, PATIENCE_MS);
    const presence = setInterval(() => this.#write(), PRESENCE_MS);
    this.#stops = [() => clearTimeout(patience), () => clearInterval(presence)];
    this.#write();
    if (slots.watch) this.#stops.push(slots.watch((note) => this.#read(note)));
    else this.#pollAfter(0);
    return this.#started.promise;
  }

  #disconnect(): void {
    const dialer = this.#dialer;
    this.#dialer = undefined;
    for (const stop of this.#stops.splice(0)) stop();
    clearTimeout(this.#poll);
    clearTimeout(this.#rewrite);
    dialer?.close();
    this.#started.resolve();
  }

  #changed(): void {
    const { open = false, attempt, reason = "It was disconnected" } = this.#dialer ?? {};
    this.#stream.use(open ? attempt?.reliable : undefined);
    if (open === this.#connected) return;
    this.#connected = open;
    if (open) {
      this.#started.resolve();
      this.#ups.emit();
    } else {
      this.#pollAfter(0);
      this.#downs.emit(new SignalboxError("rtc_failed", reason));
    }
  }

  #write(changes?: Partial<Note>): void {
    this.#ours = { ...this.#ours, ...changes, at: Date.now() };
    const note = this.#ours;
    clearTimeout(this.#rewrite);
    // One at a time, and only the newest, so that an older note never lands last.
    this.#writing = this.#writing
      .then(() =>
        note === this.#ours && this.#dialer
          ? this.#options.readWriteInterface.write(note)
          : undefined,
      )
      .catch((cause) => {
        this.#stream.report(coded(cause, "network", "Writing to the slot failed"));
        if (note === this.#ours && this.#dialer)
          this.#rewrite = setTimeout(() => this.#write(), 3 * POLL_MS);
      });
  }

  #pollAfter(ms: number): void {
    const slots = this.#options.readWriteInterface;
    clearTimeout(this.#poll);
    if (slots.watch || !this.#dialer) return;
    this.#poll = setTimeout(async () => {
      try {
        this.#read(await slots.read());
      } catch (cause) {
        this.#stream.report(coded(cause, "network", "Reading the slot failed"));
      }
      this.#pollAfter(this.#connected ? CONNECTED_POLL_MS : POLL_MS);
    }, ms);
  }

  #read(note: Note | null): void {
    const dialer = this.#dialer;
    const before = this.#theirs;
    if (!dialer || typeof note?.run !== "string" || typeof note.at !== "number") return;
    this.#theirs = note;
    const fresh = note.run !== this.#ours.peer;

    if (note.run !== before?.run || note.at !== before.at) {
      // A change seen as it happens is timed by our clock. For an old note, theirs is all there is.
      const live = note.peer === this.#ours.run || (before && !fresh);
      this.lastSeen = live ? Date.now() : Math.min(note.at, Date.now());
      this.#presence.emit(this.lastSeen);
    }
    if (fresh) {
      this.#write({ peer: note.run, signal: undefined });
      dialer.drop("The other side started again");
      if (this.#options.priority) dialer.dial();
    }
    if (note.peer === this.#ours.run && note.signal && (fresh || note.n !== before?.n))
      dialer.receive(note.signal);
  }
}
