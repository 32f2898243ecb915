/** `connectPeer`: a stream to one member, on the mailbox until a direct path opens. */
import { tooLarge } from "../../protocol/batch.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { addAndReplay, Listeners, reported } from "../events.ts";
import { now } from "../host.ts";
import { roomClosed } from "../room/client.ts";
import type { Data, Room } from "../room/types.ts";
import { serviceOf, unreachable } from "../service.ts";
import { sendAfterClose } from "../tx.ts";
import { selectedCandidates } from "./candidates.ts";
import { Dialer } from "./dialer.ts";
import { mailboxTo } from "./mailbox.ts";
import { Media } from "./media.ts";
import type { Signal } from "./negotiation.ts";
import type { Place } from "./places.ts";
import { eventsOf } from "./room-events.ts";
import { CHUNK_BYTES, type Chunk, type Notice, WINDOW_BYTES } from "./stream/frames.ts";
import { readChannel, Stream } from "./stream/stream.ts";
import type { Path, PeerOptions, PeerTx } from "./types.ts";

type Frame = Chunk & Notice & { signal?: Signal; datagram?: unknown; ping?: number; pong?: number };

const PING_MS = 2000;

export interface OpenPeer {
  tx: PeerTx;
  stream: Stream;
  media: Media;
  dialer: Dialer;
}

export const labelOf = ({ label = "" }: PeerOptions): string => `signalbox.peer ${label}`;

export function openPeer(
  room: Room,
  peerId: string,
  options: PeerOptions,
  place?: Place,
): OpenPeer {
  const channel = room.channel(peerId, labelOf(options));
  const peer = peerId.normalize();
  if (peer === room.id) throw new SignalboxError("bad_name", "A member cannot connect to itself");
  const mailbox = mailboxTo(room, peer, labelOf(options), channel, meet);
  const stream = new Stream(mailbox);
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

  function receive(frame: Frame, mailed?: boolean): Promise<unknown> | undefined {
    if (frame?.signal?.streams) media.theirMeta = { ...frame.signal.streams };
    if (frame?.signal) dialer.receive(frame.signal);
    if (frame?.datagram !== undefined) datagrams.emit(frame.datagram);
    if (frame?.ping) stream.notify({ pong: frame.ping });
    if (frame?.pong) pongs.emit(frame.pong);
    const handled = stream.receive(frame, mailed);
    // One that was mailed may be from a run before the one that is connected.
    if (frame?.bye && !mailed && dialer.attempt?.opened) dialer.drop("The peer has closed its end");
    return handled;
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
    // A room that has not been welcomed yet may not know its id.
    get leader() {
      return room.id < peer;
    },
    service: serviceOf(room),
    wanted: () =>
      room.isConnected && mailbox.isOpen() && room.peers.has(peer) && (place?.claim() ?? true),
    declined: place?.release,
    // Setting up is live, which writes no rows, and starts again if a signal is lost. Later changes
    // are mail, because a lost one would leave a working connection stuck. A candidate goes the way
    // of its description, since the channel may open before the last one is gathered.
    signal(signal) {
      const live = signal.type === "hello" || !dialer.attempt?.opened;
      if (signal.sdp) describedLive = live;
      const streams =
        signal.sdp && media.ourMeta.size ? Object.fromEntries(media.ourMeta) : undefined;
      channel.send(
        { signal: { ...signal, streams } },
        { live: signal.candidate ? describedLive : live },
      );
    },
    began({ pc, reliable, unreliable }) {
      readChannel(reliable, receive, true);
      readChannel(unreliable, receive);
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
    if (stream.closed) return;
    stream.reconsider();
    dialer.dial();
    show();
  }

  // The room is going, so what the peer has not confirmed cannot be known to reach its mailbox.
  const closeWithRoom = (reason?: SignalboxError): void =>
    stream.close(reason ?? (stream.buffered ? roomClosed() : undefined));

  mailbox.listen(receive);
  channel.onGap((gap) => {
    stream.gap(gap);
    stream.reconsider();
  });
  channel.onUp(meet);
  channel.onDown(() => {
    stream.reconsider();
    show();
  });
  channel.onClose(closeWithRoom);
  const events = eventsOf(room);
  const stops = [
    events?.onClosing(closeWithRoom),
    events?.onMove(meet),
    room.onPresence(({ type, id }) => {
      if (id === peer && type === "join") meet();
      if (id === peer && type === "leave") stream.reconsider();
    }),
  ];
  stream.closes.add(() => {
    for (const stop of stops) stop?.();
    dialer.close();
    channel.close();
  });
  meet();

  const roundTrip = (): Promise<number | undefined> =>
    new Promise((resolve) => {
      const ping = now();
      const finish = (ms?: number): void => {
        clearTimeout(timer);
        unsubscribe();
        resolve(ms);
      };
      const timer = setTimeout(finish, PING_MS);
      const unsubscribe = pongs.add((pong) => pong === ping && finish(now() - ping));
      stream.notify({ ping });
    });

  const tx: PeerTx = {
    send: (data) => stream.send(data),
    flush: () => stream.flush(),
    close: () => stream.close(),
    get bufferedAmount() {
      return stream.buffered;
    },
    get path() {
      return path;
    },
    async stats() {
      const roundTripMs = await roundTrip();
      const candidates =
        dialer.open && dialer.attempt && (await selectedCandidates(dialer.attempt.pc));
      const reason = room.peers.has(peer)
        ? (place?.refusal() ?? dialer.reason)
        : "The peer is not in the room";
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
    addTrack: (track, ...streams) => media.add(track, streams),
    removeTrack: (track) => media.remove(track),
    replaceTrack: (track, next) => reported(media.replace(track, next), stream.report),
    getSender: (track) => media.senderOf(track),
    getReceiver: (track) => media.receiverOf(track),
    onSender: (listener) =>
      addAndReplay(media.senders, listener, media.allSenders(), stream.report),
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
  return { tx, stream, media, dialer };
}

/** A TxLike to one member that is usable at once. Both members make the same call. */
export function connectPeer<Message = Data>(
  room: Room,
  peerId: string,
  options: PeerOptions = {},
): PeerTx<Message> {
  return openPeer(room, peerId, options).tx;
}
