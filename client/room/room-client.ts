/** One client of one room: joins the connection to the outbox, the dispatcher and the roster. */
import { tooLarge } from "../../protocol/batch.ts";
import { type Bytes, randomId } from "../../protocol/bytes.ts";
import { readOnlyToken, SignalboxError } from "../../protocol/errors.ts";
import {
  type ClientFrame,
  MAX_ITEMS,
  PACKET_BYTES,
  type ServerFrame,
  type Welcome,
} from "../../protocol/frames.ts";
import { encodeValue } from "../../protocol/value.ts";
import {
  afterPromises,
  deadline,
  deferred,
  errorChannel,
  Listeners,
  quiet,
  type Subscribe,
  type Timer,
} from "../events.ts";
import { now } from "../host.ts";
import { DEFAULT_TIMEOUT_MS, fromBody, messageLost, type TimedOptions } from "../service.ts";
import { CatchUp } from "./catch-up.ts";
import { Connection } from "./connection.ts";
import { Dispatcher } from "./dispatcher.ts";
import { type Label, Outbox } from "./outbox.ts";
import { isHidden } from "./page.ts";
import { Roster } from "./roster.ts";
import type { JoinOptions } from "./types.ts";

/** For the library's own use. */
export interface ClientOptions extends JoinOptions, TimedOptions {
  /** The room's own listeners get labelled mail too, so that none can wait for ever. */
  ignoreLabels?: boolean;
}

/** A part with frames of its own, which is in a bundle only if the app imports it. */
export interface Extension {
  receive(frame: ServerFrame): void;
  /** What it has to send. That goes before the messages of the same tick. */
  take(): ClientFrame[];
}

/** The most that the server can be set to allow, and that fits the headers of an upgrade. */
const META_CEILING = 4096;
/** Room for a frame's own JSON. The server allows for the few ids that need more. */
const FRAME_BYTES = 1000;
/** What one range of an acknowledgement takes. */
const RANGE_BYTES = 32;
/** As much as a room stores by default. */
const MAX_BUFFERED_BYTES = 256 << 20;
/**
 * Browsers let 64 KiB of requests outlive a page. Each listener's sends make a request, which repeats
 * those before it in case it overtakes them.
 */
const LAST_BYTES = 20_000;
const SENT = /* @__PURE__ */ Promise.resolve();

function encodeMeta(meta: unknown, limit: number): Bytes | undefined {
  const bytes = meta === undefined ? meta : encodeValue(meta);
  if (bytes && bytes.length > limit) throw tooLarge("meta", bytes.length, limit);
  return bytes;
}

export const roomClosed = (): SignalboxError =>
  new SignalboxError(
    "closed",
    "The room is closed, so this may not have been sent. Flush before closing",
  );

export class RoomClient {
  id = "";
  /** The latest, and when it came by the monotonic clock. */
  welcome: Pick<Welcome, "user" | "readOnly" | "now" | "since"> & { at: number } = { at: 0 };
  extension: Extension | undefined;
  closed = false;
  /** After `close`, until the last acknowledgements are with the server. */
  left: Promise<unknown> | undefined;
  readonly joined = deferred();
  readonly onError: Subscribe<[SignalboxError]>;
  readonly report: (error: SignalboxError) => void;
  readonly ups: Listeners;
  readonly downs: Listeners<[SignalboxError]>;
  readonly closes: Listeners<[SignalboxError?]>;
  readonly closing: Listeners<[SignalboxError?]>;
  readonly outbox: Outbox;
  readonly dispatcher: Dispatcher;
  readonly roster: Roster;
  readonly connection: Connection;
  readonly #catchUp = new CatchUp();
  #meta: Bytes | undefined;
  /** The `meta` that the server has, or will have from the hello on its way. */
  #sentMeta: Bytes | undefined;
  readonly #user: string | undefined;
  #lastFailure: SignalboxError | undefined;
  #handedOver = "";
  #ending = false;
  #scheduled = false;
  readonly #joinDeadline: Timer;

  constructor(base: string, room: string, options: ClientOptions) {
    const { id, secret = id ? undefined : randomId(), timeoutMs = DEFAULT_TIMEOUT_MS } = options;
    const client = randomId();
    this.#user = options.user;
    this.#meta = encodeMeta(options.meta, META_CEILING);
    [this.onError, this.report] = errorChannel();
    this.ups = new Listeners(this.report);
    this.downs = new Listeners(this.report);
    this.closing = new Listeners(this.report);
    this.closes = new Listeners(this.report);
    this.outbox = new Outbox(
      options.maxBufferedBytes ?? MAX_BUFFERED_BYTES,
      this.report,
      this.serverTime,
    );
    this.dispatcher = new Dispatcher(this.report, this.schedule, options.ignoreLabels);
    this.roster = new Roster(this.report, options.timeScale, () =>
      this.connection.line?.send([{ type: "sweep" }]),
    );
    this.#joinDeadline = deadline(timeoutMs, () => {
      const cause = this.#lastFailure;
      this.close(
        new SignalboxError(
          "timeout",
          `Not joined within ${timeoutMs} ms. ${cause?.message ?? "The server is slow"}`,
          cause,
        ),
      );
    });
    this.connection = new Connection(base, room, options, {
      hello: () => {
        const { life, received } = this.dispatcher;
        if (!this.connection.line) this.#sentMeta = this.#meta;
        return {
          id,
          secret,
          client,
          user: this.#user,
          since: this.welcome.since,
          life,
          after: life ? received : options.deliveredUpTo,
          meta: this.#meta,
          transient: options.transient,
        };
      },
      frame: (frame) => this.#receive(frame),
      ready: (pageIsLeaving) => (pageIsLeaving ? this.#handOver() : this.schedule()),
      down: (error, wasUp, final) => {
        this.#lastFailure = error;
        // Worth waiting out for a member, but a newcomer is better told at once.
        if (
          final ||
          (!this.id && /room_full|bad_setting|allowance_spent|overloaded/.test(error.code))
        )
          return void this.close(error);
        this.roster.pause();
        if (wasUp) this.downs.emit(error);
      },
    });
  }

  /** The server's time, or a little earlier. */
  readonly serverTime = (): number => Math.floor((this.welcome.now ?? 0) + now() - this.welcome.at);

  /** `to` is undefined for a broadcast. */
  send(to: string | undefined, data: unknown, label: Label, live?: boolean): Promise<void> {
    if (this.closed) throw roomClosed();
    this.schedule();
    if (to && !live) return this.outbox.send(to, data, label);
    if (this.welcome.readOnly) {
      const error = readOnlyToken();
      this.report(error);
      return quiet(Promise.reject(error));
    }
    this.outbox.sendLive(to, data, label);
    return SENT;
  }

  caughtUp(): Promise<void> {
    this.schedule();
    return this.#catchUp.wait();
  }

  setMeta(meta: unknown): void {
    this.#meta = encodeMeta(meta, this.outbox.limits.meta);
    this.schedule();
  }

  close(reason?: SignalboxError): void {
    if (this.#ending) return;
    this.#ending = true;
    // What the library itself sends from here on is a courtesy, whose fate the app need not hear of.
    const hadUnsent = this.outbox.pending().length > 0;
    this.closing.emit(reason);
    this.closed = true;
    clearTimeout(this.#joinDeadline);
    this.dispatcher.close();
    this.roster.pause();
    this.left = this.#leave();
    const error = reason ?? roomClosed();
    this.joined.reject(error);
    for (const { reject } of this.outbox.outcomes()) reject(error);
    if (this.id && (reason || hadUnsent)) this.report(error);
    this.closes.emit(reason);
  }

  async #leave(): Promise<unknown> {
    // A handler that closes the room has still handled its message, so its promise gets to settle.
    await afterPromises();
    if (this.connection.pageIsLeft || isHidden()) this.#handOver();
    else this.#flush(true);
    return this.connection.close();
  }

  #receive(frame: ServerFrame): void {
    const { dispatcher, outbox, roster } = this;
    if (this.closed) return;
    this.extension?.receive(frame);
    // Version 0.2 does not say which numbers it skips.
    const first =
      frame.type === "mail"
        ? frame.seq
        : /^(gap|skip)$/.test(frame.type) && (frame as { first: number }).first;
    if (first && first > dispatcher.received + 1 && this.connection.serverHas("skip"))
      throw messageLost();
    switch (frame.type) {
      case "skip":
        dispatcher.received = frame.last;
        break;
      case "mail":
        dispatcher.batch(frame, frame.seq);
        break;
      case "live":
        dispatcher.batch(frame);
        break;
      case "gap":
        dispatcher.gap(frame.first, frame.last);
        break;
      case "here":
        roster.here(frame);
        break;
      case "left":
        roster.left(frame.id, frame.lastSeen, frame.grace);
        break;
      case "due":
        roster.due(frame.ms);
        break;
      case "stored":
        outbox.settle(frame.to, frame.n);
        break;
      case "refused":
        outbox.settle(frame.to, frame.n, fromBody(frame));
        break;
      case "early":
        if (frame.to) outbox.restart(frame.to, frame.n);
        break;
      case "space":
        outbox.retry(frame.to);
        break;
      case "synced":
        this.#catchUp.answered(frame.tag);
        break;
      case "acked":
        dispatcher.acked();
        break;
      case "welcome":
        this.#welcomed(frame);
    }
    this.schedule();
  }

  #welcomed(frame: Welcome): void {
    const { user, readOnly, since } = frame;
    this.id = frame.id;
    this.#handedOver = "";
    this.welcome = { user, readOnly, since, now: frame.now ?? 0, at: now() };
    clearTimeout(this.#joinDeadline);
    Object.assign(this.outbox.limits, frame.limits);
    this.outbox.retry(undefined, true);
    this.#catchUp.reconnected();
    this.roster.due(frame.due);
    this.dispatcher.welcome(frame);
    this.roster.snapshot(frame.peers);
    this.joined.resolve();
    this.ups.emit();
  }

  /** A microtask and no timer: one tick's sends share a packet, and a hidden tab is not slowed. */
  readonly schedule = (): void => {
    if (this.#scheduled) return;
    this.#scheduled = true;
    queueMicrotask(() => {
      this.#scheduled = false;
      if (this.closed) return;
      if (this.connection.pageIsLeft) this.#handOver();
      else this.#flush();
    });
  };

  /** The page is going, and its socket may not get to send. The server drops what comes twice. */
  #handOver(): void {
    this.#flush(true);
    const frames = this.outbox.oldest(LAST_BYTES);
    // Not again, perhaps much later, when newer clients of this id have displaced our record of repeats.
    const numbers = frames.map(({ n }) => n).join();
    if (numbers !== this.#handedOver) this.connection.sendLast(frames);
    this.#handedOver = numbers;
  }

  /** Sends what the line takes now, or with `all`, everything. */
  #flush(all?: boolean): void {
    const { line } = this.connection;
    if (!line) {
      // Live messages are for those connected now, which we are not.
      this.outbox.dropLive();
      return;
    }
    if (line.paused && !all) return;
    let packet: ClientFrame[] = [];
    let size = 0;
    const add = (frame: ClientFrame): void => {
      if ("batch" in frame) size += frame.batch.length + FRAME_BYTES;
      if ("ranges" in frame) size += frame.ranges.length * RANGE_BYTES;
      if (packet.push(frame) < MAX_ITEMS && size < PACKET_BYTES) return;
      line.send(packet);
      packet = [];
      size = 0;
    };

    if (this.#meta !== this.#sentMeta) add({ type: "meta", meta: this.#meta });
    this.#sentMeta = this.#meta;
    for (const frame of this.extension?.take() ?? []) add(frame);
    for (const frame of all || line.takesMessages ? this.outbox.take(all) : []) {
      add(frame);
      if (!all && !line.takesMessages) break;
    }
    for (const frame of this.dispatcher.take(all)) add(frame);
    const sync = this.#catchUp.take();
    if (sync) add(sync);
    if (packet.length) line.send(packet);
  }
}
