/** The tracks of both sides. Ours are put on each new peer connection, so they outlive any one. */
import { tooLarge } from "../../protocol/batch.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { encodeValue } from "../../protocol/value.ts";
import { Listeners } from "../events.ts";
import { Incoming } from "../incoming.ts";

/** It travels with each description. */
const MAX_META_BYTES = 2048;

interface Outgoing {
  streams: MediaStream[];
  /** On the present peer connection. */
  sender?: RTCRtpSender | undefined;
}

/** Checked at the call, because there may be no peer connection yet to refuse them. */
export function checkTrack(track: MediaStreamTrack, streams: MediaStream[] = []): void {
  if (!track?.kind || streams.some((stream) => !stream?.getTracks)) {
    throw new SignalboxError("bad_value", "Give a MediaStreamTrack, then any MediaStreams");
  }
}

export function checkReplacement(
  track: MediaStreamTrack,
  next: MediaStreamTrack,
  sent: boolean,
): void {
  checkTrack(next);
  if (!sent) throw new SignalboxError("not_found", "That track is not being sent. Add it first");
  if (track.kind !== next.kind) {
    throw new SignalboxError(
      "bad_value",
      `A track of ${track.kind} cannot be replaced by one of ${next.kind}`,
    );
  }
}

export function checkStreamMeta(meta: unknown): void {
  const size = meta === undefined ? 0 : encodeValue(meta).length;
  if (size > MAX_META_BYTES) throw tooLarge("stream's meta", size, MAX_META_BYTES);
}

export class Media {
  readonly added: Incoming<[track: MediaStreamTrack, streams: readonly MediaStream[]]>;
  readonly removed: Listeners<[track: MediaStreamTrack]>;
  readonly senders: Listeners<[sender: RTCRtpSender, track: MediaStreamTrack]>;
  /** One of the peer's streams has its first track, or with `false`, has lost its last. */
  readonly streams: Listeners<[stream: MediaStream, present: boolean]>;
  /** By a stream's id: what we say of ours, and what the peer has said of its own. */
  readonly ourMeta = new Map<string, unknown>();
  theirMeta: Record<string, unknown> = {};
  readonly #ours = new Map<MediaStreamTrack, Outgoing>();
  readonly #theirs = new Map<MediaStreamTrack, MediaStream | undefined>();
  /** A connection never gives back a transceiver, so those that we have stopped using are used again. */
  #idle: RTCRtpTransceiver[] = [];
  #pc: RTCPeerConnection | undefined;
  readonly #report: (error: SignalboxError) => void;

  constructor(report: (error: SignalboxError) => void) {
    this.added = new Incoming(report);
    this.removed = new Listeners(report);
    this.senders = new Listeners(report);
    this.streams = new Listeners(report);
    this.#report = report;
  }

  add(track: MediaStreamTrack, given: MediaStream[]): void {
    checkTrack(track, given);
    if (this.#ours.has(track)) return;
    // The peer learns of a removal from the track's stream, so it always needs one.
    const outgoing = { streams: given.length ? given : [new MediaStream([track])] };
    this.#ours.set(track, outgoing);
    try {
      this.#attach(track, outgoing);
    } catch (cause) {
      this.#ours.delete(track);
      throw coded(cause, "rtc_failed", "The track was refused");
    }
  }

  remove(track: MediaStreamTrack): void {
    const sender = this.senderOf(track);
    this.#ours.delete(track);
    const transceiver =
      sender && this.#pc?.getTransceivers().find((each) => each.sender === sender);
    if (!transceiver) return;
    this.#pc?.removeTrack(sender);
    this.#idle.push(transceiver);
  }

  /** With no renegotiation. The peer's track stays the same, and shows the new one's media. */
  async replace(track: MediaStreamTrack, next: MediaStreamTrack): Promise<void> {
    const outgoing = this.#ours.get(track) as Outgoing;
    checkReplacement(track, next, outgoing !== undefined);
    if (next === track) return;
    this.remove(next);
    this.#ours.delete(track);
    this.#ours.set(next, outgoing);
    const { sender } = outgoing;
    await sender?.replaceTrack(next).catch((cause) => {
      // A connection that has ended meanwhile leaves the new track to its successor.
      if (outgoing.sender !== sender) return;
      if (this.#ours.delete(next)) this.#ours.set(track, outgoing);
      throw coded(cause, "rtc_failed", "The track was refused");
    });
  }

  senderOf(track: MediaStreamTrack): RTCRtpSender | undefined {
    return this.#ours.get(track)?.sender;
  }

  receiverOf(track: MediaStreamTrack): RTCRtpReceiver | undefined {
    return this.#pc?.getReceivers().find((receiver) => receiver.track === track);
  }

  allSenders(): [RTCRtpSender, MediaStreamTrack][] {
    return [...this.#ours].flatMap(([track, { sender }]) => (sender ? [[sender, track]] : []));
  }

  use(pc: RTCPeerConnection | undefined): void {
    if (pc === this.#pc) return;
    this.#pc = pc;
    this.#idle = [];
    for (const track of this.#theirs.keys()) this.#lose(track);
    for (const [track, outgoing] of this.#ours) this.#attach(track, outgoing);
    if (pc) pc.ontrack = ({ track, streams }) => this.#gain(track, streams);
  }

  #attach(track: MediaStreamTrack, outgoing: Outgoing): void {
    const index = this.#idle.findIndex(
      ({ receiver, sender }) =>
        receiver.track.kind === track.kind && "setStreams" in sender && !sender.track,
    );
    const [idle] = index < 0 ? [] : this.#idle.splice(index, 1);
    if (idle) {
      idle.sender.replaceTrack(track).catch((cause) => {
        if (outgoing.sender === idle.sender)
          this.#report(coded(cause, "rtc_failed", "The track was refused"));
      });
      idle.sender.setStreams(...outgoing.streams);
      idle.direction = "sendrecv";
    }
    outgoing.sender = idle?.sender ?? this.#pc?.addTrack(track, ...outgoing.streams);
    if (outgoing.sender) this.senders.emit(outgoing.sender, track);
  }

  #gain(track: MediaStreamTrack, streams: readonly MediaStream[]): void {
    const [stream] = streams;
    // A transceiver that is used again brings the same track, in another stream.
    this.#lose(track);
    const first = ![...this.#theirs.values()].includes(stream);
    this.#theirs.set(track, stream);
    stream?.addEventListener?.("removetrack", (event) => {
      if (this.#theirs.get(event.track) === stream) this.#lose(event.track);
    });
    this.added.deliver(0, track, streams);
    if (stream && first) this.streams.emit(stream, true);
  }

  #lose(track: MediaStreamTrack): void {
    const stream = this.#theirs.get(track);
    if (!this.#theirs.delete(track)) return;
    this.removed.emit(track);
    if (stream && ![...this.#theirs.values()].includes(stream)) this.streams.emit(stream, false);
  }
}
