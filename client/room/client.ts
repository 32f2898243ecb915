/** One client of one room: a connection, an outbox and the member's mail. All else plugs into it as a part. */
import { randomId } from "../../protocol/bytes.ts";
import { readOnlyToken, SignalboxError } from "../../protocol/errors.ts";
import {
  type ClientFrame,
  type Hello,
  HIDDEN_LEASE_MS,
  MAX_ITEMS,
  PACKET_BYTES,
  type ServerFrame,
  type Welcome,
} from "../../protocol/frames.ts";
import { checkName, roomPath } from "../../protocol/names.ts";
import { FIRST_BATCH_BYTES } from "../../protocol/window.ts";
import { type Connection, createConnection } from "../connection/connection.ts";
import type { Ending } from "../connection/transport.ts";
import { afterPromises, errorChannel, Listeners, quiet, type Subscribe } from "../events.ts";
import { now, requireRandom } from "../host.ts";
import { createLiveQueue } from "../log/live.ts";
import { checkStored, createOutbox, type Label, type Outbox, type Outcome } from "../log/outbox.ts";
import { baseUrl, type Service } from "../service.ts";
import { createMail, type Mail } from "./mail.ts";
import type { Part } from "./part.ts";
import type { JoinOptions } from "./types.ts";

/** For the library's own use. */
export interface ClientOptions extends JoinOptions {
  /** The room's own listeners get labelled mail too, so that none can wait for ever. */
  ignoreLabels?: boolean;
}

export interface RoomClient {
  /** The deployment, and the room's own URL below it. */
  readonly service: Service;
  readonly url: string;
  /** Who is asking: the part of a hello that never changes. */
  readonly identity: Pick<Hello, "id" | "secret" | "user" | "client">;
  /** The latest. */
  welcome?: Welcome;
  /** As the app has been told. Unset until the first attempt has ended, one way or the other. */
  isUp?: boolean;
  closed?: boolean;
  /** The app has not been given it yet. */
  isJoining?: boolean;
  /** After `close`, until the last acknowledgements are with the server. */
  left?: Promise<unknown>;
  /** Only acknowledgements go out, until the server has admitted another token. */
  isHeld?: boolean;
  readonly connection: Connection;
  readonly outbox: Outbox;
  readonly mail: Mail;
  /** They are asked in this order. To put one in front, make a new list, since this may be in use. */
  parts: Part[];
  readonly onError: Subscribe<[SignalboxError]>;
  readonly ups: Listeners;
  readonly downs: Listeners<[SignalboxError]>;
  readonly closes: Listeners<[SignalboxError?]>;
  report(error: SignalboxError): void;
  /** The server's time at this time of the monotonic clock, or a little earlier. */
  timeAt(local: number): number;
  /** `to` is undefined for a broadcast. */
  send(to: string | undefined, data: unknown, label: Label, live?: boolean): Promise<void>;
  /** Sends what there is at the end of the tick. */
  schedule(): void;
  /** Sends what the session takes now, or with `all`, everything. */
  flush(all?: boolean): void;
  receive(frame: ServerFrame): void;
  down(error: SignalboxError, ending?: Ending): void;
  close(reason?: SignalboxError): void;
}

/** Room for a frame's own JSON. The server allows for the few ids that need more. */
const FRAME_BYTES = 1000;
/** What one range of an acknowledgement takes. */
const RANGE_BYTES = 32;
/** As much as a room stores by default. */
const MAX_BUFFERED_BYTES = 256 << 20;
const SENT = /* @__PURE__ */ Promise.resolve();

/** A batch is this large only well into a burst. From then on, fewer packets make for fewer commits. */
const FULL_BATCH_BYTES = 200_000;

/** How much of a packet a batch takes up. */
const spaceFor = ({ length }: Uint8Array): number =>
  length > FIRST_BATCH_BYTES && length < FULL_BATCH_BYTES ? PACKET_BYTES : length + FRAME_BYTES;

export const roomClosed = (): SignalboxError =>
  new SignalboxError("closed", "The room is closed, so this may be unsent. Flush first");

/** It does nothing until its connection is dialled. Throws for an argument that is wrong. */
export function createClient(base: string | URL, name: string, options: ClientOptions): RoomClient {
  requireRandom();
  const service: Service = { url: baseUrl(base), options };
  const url = service.url + roomPath(name);
  const { id, user, secret = id ? undefined : randomId() } = options;
  const { maxBufferedBytes: maxBytes = MAX_BUFFERED_BYTES } = options;
  for (const [what, given] of Object.entries({ id, secret, user }))
    if (given !== undefined) checkName(given, what);
  if (!(maxBytes > 0)) {
    throw new SignalboxError("bad_request", "maxBufferedBytes must be a number above 0");
  }
  const [onError, report] = errorChannel();
  /** How far the server's clock is ahead of the monotonic one. */
  let ahead = 0;
  let scheduled = false;

  const timeAt = (local: number): number => Math.max(0, Math.floor(local + ahead)) || 0;

  /** A microtask and no timer: one tick's sends share a packet, and a hidden tab is not slowed. */
  function schedule(): void {
    if (scheduled) return;
    scheduled = true;
    queueMicrotask(() => {
      scheduled = false;
      if (!client.closed) flush();
    });
  }

  function flush(all?: boolean): void {
    const { session } = connection;
    // Live messages are for those connected now, which we are not.
    if (!client.isUp) Array.from(live.take());
    if (session && (all || !session.pause)) {
      let packet: ClientFrame[] = [];
      let size = 0;
      for (const part of client.isHeld ? [mail] : client.parts) {
        const mustWait = (): unknown =>
          !all && (part === live || part === outbox) && (session.pause || session.queue[0]);
        for (const frame of (!mustWait() && part.take?.(all)) || []) {
          if ("batch" in frame) size += spaceFor(frame.batch);
          if ("ranges" in frame) size += frame.ranges.length * RANGE_BYTES;
          if (packet.push(frame) < MAX_ITEMS && size < PACKET_BYTES) continue;
          session.send(packet);
          [packet, size] = [[], 0];
          if (mustWait()) break;
        }
      }
      if (packet[0]) session.send(packet);
    }
    for (const part of client.parts) part.flushed?.(all);
  }

  function receive(frame: ServerFrame): void {
    if (client.closed) return;
    if (frame.type === "welcome") {
      client.welcome = frame;
      service.ice = frame.ice;
      ahead = frame.now - now();
      outbox.limits = frame.limits;
      for (const part of client.parts) if (!(frame.early && part.wentEarly)) part.rewind?.();
    }
    const isBack = !client.isUp && connection.session;
    if (isBack) client.isUp = true;
    // A listener may close the room.
    for (const part of client.parts) if (!client.closed) part.receive?.(frame);
    if (isBack && !client.closed) client.ups.emit();
    // Messages call for no answer, until they have been handled.
    if (!("batch" in frame)) schedule();
  }

  function down(error: SignalboxError, ending?: Ending): void {
    const { isUp = true } = client;
    client.isUp = false;
    for (const part of client.parts) part.down?.(error, ending);
    if (isUp && !client.closed) client.downs.emit(error);
  }

  async function leave(): Promise<unknown> {
    // A handler that closes the room has still handled its message, so its promise gets to settle.
    await afterPromises();
    flush(true);
    return connection.stop(true);
  }

  function close(reason?: SignalboxError): void {
    if (client.left) return;
    // What the library itself sends from here on is a courtesy, whose fate the app need not hear of.
    const hadUnsent = outbox.producers.size;
    client.left = leave();
    for (const part of client.parts) part.close?.(reason);
    client.closed = true;
    const error = reason ?? roomClosed();
    for (const { outcomes } of outbox.pending())
      for (const { reject } of outcomes.values()) reject(error);
    if (!client.isJoining && (reason || hadUnsent)) report(error);
    client.closes.emit(reason);
  }

  const outbox = createOutbox({ maxBytes, report, schedule, timeAt });
  const live = createLiveQueue(outbox);
  const mail = createMail(report, schedule, options.ignoreLabels);
  const connection = createConnection(url, service, {
    hello(attempt) {
      const { life, seq } = mail.reader;
      const hello: Hello = {
        ...client.identity,
        attempt,
        since: client.welcome?.since,
        life,
        after: life ? seq : options.deliveredUpTo,
        transient: options.transient,
        // Unless a part knows better, the page may be hidden, and its timers slow.
        lease: HIDDEN_LEASE_MS,
        features: ["parts", "replies", "skip"],
      };
      for (const part of client.parts) part.hello?.(hello);
      return hello;
    },
    frame: receive,
    ready: schedule,
    down: (error, isFinal, ending) => (isFinal ? close(error) : down(error, ending)),
  });

  const client: RoomClient = {
    service,
    url,
    identity: { id, secret, user, client: randomId() },
    connection,
    outbox,
    mail,
    // What a listener sends goes before the acknowledgement of what it was given.
    parts: [live, outbox, mail],
    onError,
    ups: new Listeners(report),
    downs: new Listeners(report),
    closes: new Listeners(report),
    report,
    timeAt,
    schedule,
    flush,
    receive,
    down,
    close,

    send(to, data, label, isLive) {
      if (client.closed) throw roomClosed();
      if (to && !isLive) {
        const { writer, outcomes, apart } = outbox.add(to, data, label);
        const { promise } = outcomes.get(label.text) as Outcome;
        const index = writer.count - 1;
        return apart
          ? quiet(promise.then((stored) => checkStored(stored, index)))
          : (promise as Promise<void>);
      }
      if (client.welcome?.readOnly) {
        const error = readOnlyToken();
        report(error);
        return quiet(Promise.reject(error));
      }
      live.add(to, data, label);
      return SENT;
    },
  };
  return client;
}
