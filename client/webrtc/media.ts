import { SignalboxError } from "../../protocol/errors.ts";
import { Listeners } from "../events.ts";
import { Incoming } from "../incoming.ts";

/** The tracks of both sides. Ours are put on each new peer connection, so they outlive any one. */
export class Media {
  readonly added: Incoming<[track: MediaStreamTrack, streams: readonly MediaStream[]]>;
  readonly removed: Listeners<[track: MediaStreamTrack]>;
  readonly #ours = new Map<MediaStreamTrack, MediaStream[]>();
  readonly #theirs = new Set<MediaStreamTrack>();
  #pc: RTCPeerConnection | undefined;

  constructor(report: (error: SignalboxError) => void) {
    this.added = new Incoming(report);
    this.removed = new Listeners(report);
  }

  add(track: MediaStreamTrack, given: MediaStream[]): void {
    // Checked now, because there may be no peer connection yet to refuse it.
    if (!track?.kind || given.some((stream) => !stream?.getTracks)) {
      throw new SignalboxError("bad_value", "Give a MediaStreamTrack, then any MediaStreams");
    }
    if (this.#ours.has(track)) return;
    // The peer learns of a removal from the track's stream, so it always needs one.
    const streams = given.length ? given : [new MediaStream([track])];
    this.#pc?.addTrack(track, ...streams);
    this.#ours.set(track, streams);
  }

  remove(track: MediaStreamTrack): void {
    this.#ours.delete(track);
    for (const sender of this.#pc?.getSenders() ?? [])
      if (sender.track === track) this.#pc?.removeTrack(sender);
  }

  use(pc: RTCPeerConnection | undefined): void {
    if (pc === this.#pc) return;
    this.#pc = pc;
    for (const track of this.#theirs) this.#lose(track);
    if (!pc) return;
    for (const [track, streams] of this.#ours) pc.addTrack(track, ...streams);
    pc.ontrack = ({ track, streams }) => {
      this.#theirs.add(track);
      streams[0]?.addEventListener("removetrack", (event) => this.#lose(event.track));
      this.added.deliver(0, track, streams);
    };
  }

  #lose(track: MediaStreamTrack): void {
    if (this.#theirs.delete(track)) this.removed.emit(track);
  }
}
