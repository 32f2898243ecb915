/** `connectPeer`: a stream to one member, on the mailbox until a direct path opens. */
import { tooLarge } from "../../protocol/batch.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { Listeners } from "../events.ts";
import { attach, attached } from "../host.ts";
import { roomClosed } from "../room/room-client.ts";
import type { Room } from "../room/types.ts";
import { serviceOf, unreachable } from "../service.ts";
import { sendAfterClose } from "../tx.ts";
import { selectedCandidates } from "./candidates.ts";
import { CHUNK_BYTES, type Chunk, type Notice, WINDOW_BYTES } from "./chunks.ts";
import { Dialer } from "./dialer.ts";
import { Media } from "./media.ts";
import type { Signal } from "./negotiation.ts";
import { type Cursors, readChannel, Stream } from "./stream.ts";
import type { Path, PeerOptions, PeerTx } from "./types.ts";

type Frame = Chunk & Notice & { signal?: Signal; datagram?: unknown; ping?: number; pong?: number };

const PING_MS = 2000;

/** A mesh's say in whether there may be a peer connection. */
export interface Place {
  /** Takes a place, if there is one. After a no, call `dial` when there is. */
  claim(): boolean;
  isFull(): boolean;
  /** The peer has no place for us. */
  release(): void;
}

export interface OpenPeer {
  tx: PeerTx;
  stream: Stream;
  dial(): void;
}

export function openPeer(
  room: Room,
  peerId: string,
  options: PeerOptions,
  place?: Place,
): OpenPeer {
  const channel = room.channel(peerId, `signalbox.peer ${options.label ?? ""}`);
  const peer = peerId.normalize();
  if (peer === room.id) throw new SignalboxError("bad_name", "A member cannot connect to itself");
  // What the room's closed streams had received: the mailbox may still bring repeats.
  const cursors = attached<Cursors>(room, "cursors") ?? new Map();
  attach(room, "cursors", cursors);
  const stream = new Stream(channel.send, cursors);
  const media = new Media(stream.report);
  const paths = new Listeners<[Path]>(stream.report);
  const ups = new Listeners(stream.report);
  const downs = new Listeners<[SignalboxError]>(stream.report);
  const datagrams = new Listeners<[unknown]>(stream.report);
  const pongs = new Listeners<[number]>();
  let path: Path = "mailbox";
  let up = room.isConnected;
  /** The way that our last description went. */
  let describedLive = true;

  function receive(frame: Frame): unknown {
    if (frame?.signal) dialer.receive(frame.signal);
    if (frame?.datagram !== undefined) datagrams.emit(frame.datagram);
    if (frame?.ping) stream.notify({ pong: frame.ping });
    if (frame?.pong) pongs.emit(frame.pong);
    if (frame?.bye && dialer.attempt?.opened) dialer.drop("The peer has closed its end");
    return stream.receive(frame);
  }

  /** Tells the app of a change of path, and of whether there is any path at all. */
  function show(next: Path = path): void {
    if (stream.closed) return;
    const [oldPath, wasUp] = [path, up];
    path = next;
    up = room.isConnected || path !== "mailbox";
    if (path !== oldPath) paths.emit(path);
    if (up && !wasUp) ups.emit();
    if (wasUp && !up) downs.emit(unreachable());
  }

  const dialer: Dialer = new Dialer({
    ...options,
    leader: room.id < peer,
    service: serviceOf(room),
    wanted: () => room.isConnected && room.peers.has(peer) && (place?.claim() ?? true),
    declined: place?.release,
    // Setting up is live, which writes no rows, and starts again if a signal is lost. Later changes
    // are mail, because a lost one would leave a working connection stuck. A candidate goes the way
    // of its description, since the channel may open before the last one is gathered.
    signal(signal) {
      const live = signal.type === "hello" || !dialer.attempt?.opened;
      if (signal.sdp) describedLive = live;
      channel.send({ signal }, { live: signal.candidate ? describedLive : live });
    },
    began({ pc, reliable, unreliable }) {
      for (const each of [reliable, unreliable]) readChannel(each, receive);
      media.use(pc);
    },
    async changed() {
      const { attempt, open } = dialer;
      media.use(attempt?.pc);
      stream.use(open ? attempt?.reliable : undefined);
      if (!open || !attempt) return show("mailbox");
      const types = Object.values(await selectedCandidates(attempt.pc));
      if (dialer.open && dialer.attempt === attempt)
        show(types.includes("relay") ? "turn" : "direct");
    },
  });

  function meet(): void {
    stream.confirm();
    dialer.dial();
    show();
  }

  channel.onMessage(receive);
  channel.onGap((gap) => stream.gap(gap));
  channel.onUp(meet);
  channel.onDown(() => show());
  // The room has gone, so what the peer has not confirmed can no longer be handed to its mailbox.
  channel.onClose((reason) => stream.close(reason ?? (tx.bufferedAmount ? roomClosed() : reason)));
  const unwatch = room.onPresence(({ type, id }) => type === "join" && id === peer && meet());
  stream.closes.add(() => {
    unwatch();
    dialer.close();
    channel.close();
  });
  meet();

  const roundTrip = (): Promise<number | undefined> =>
    new Promise((resolve) => {
      const ping = performance.now();
      const finish = (ms?: number): void => {
        clearTimeout(timer);
        unsubscribe();
        resolve(ms);
      };
      const timer = setTimeout(finish, PING_MS);
      const unsubscribe = pongs.add((pong) => pong === ping && finish(performance.now() - ping));
      stream.notify({ ping });
    });

  const tx: PeerTx = {
    send: (data) => stream.send(data),
    flush: () => stream.sender.flush(),
    close: () => stream.close(),
    get bufferedAmount() {
      return stream.sender.buffered;
    },
    get path() {
      return path;
    },
    async stats() {
      const roundTripMs = await roundTrip();
      const candidates =
        dialer.open && dialer.attempt && (await selectedCandidates(dialer.attempt.pc));
      let { reason } = dialer;
      if (!room.peers.has(peer)) reason = "The peer is not in the room";
      else if (place?.isFull()) reason = "The mesh has maxDirect direct peers already";
      return { path, roundTripMs, ...candidates, reason: path === "mailbox" ? reason : undefined };
    },
    sendDatagram(datagram) {
      if (stream.closed) throw sendAfterClose();
      const { length } = encodeValue(datagram);
      if (length > CHUNK_BYTES) throw tooLarge("datagram", length, CHUNK_BYTES);
      const lane = dialer.open ? dialer.attempt?.unreliable : undefined;
      if (lane?.readyState !== "open") channel.send({ datagram }, { live: true });
      else if (lane.bufferedAmount < WINDOW_BYTES / 8) lane.send(encodeValue({ datagram }));
    },
    addTrack(track, ...streams) {
      try {
        media.add(track, streams);
      } catch (cause) {
        throw coded(cause, "rtc_failed", "The track was refused");
      }
    },
    removeTrack: (track) => media.remove(track),
    onMessage: stream.incoming.listen,
    onDatagram: datagrams.add,
    onTrack: media.added.listen,
    onTrackRemoved: media.removed.add,
    onPath: paths.add,
    onGap: stream.gaps.add,
    onUp: ups.add,
    onDown: downs.add,
    onError: stream.onError,
    onClose: stream.closes.add,
  };
  return { tx, stream, dial: () => dialer.dial() };
}

/** A TxLike to one member that is usable at once. Both members make the same call. */
export function connectPeer(room: Room, peerId: string, options: PeerOptions = {}): PeerTx {
  return openPeer(room, peerId, options).tx;
}
