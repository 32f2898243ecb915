/** The media of a mesh: our streams go to each peer, now and later, and theirs are told to the app. */
import { SignalboxError } from "../../protocol/errors.ts";
import { addAndReplay, Listeners, type Subscribe } from "../events.ts";
import type { Data } from "../room/types.ts";
import { checkReplacement, checkStreamMeta, type Media } from "./media.ts";

export interface StreamInfo {
  from: string;
  meta: Data;
}

type StreamArgs = [stream: MediaStream, info: StreamInfo];

export class MeshStreams {
  readonly removed: Listeners<StreamArgs>;
  readonly #added: Listeners<StreamArgs>;
  readonly #report: (error: SignalboxError) => void;
  /** The tracks are those that are being sent, which after `replaceTrack` the stream may not have. */
  readonly #ours = new Map<MediaStream, { meta: unknown; tracks: MediaStreamTrack[] }>();
  readonly #theirs = new Map<MediaStream, StreamInfo>();
  readonly #peers = new Set<Media>();

  constructor(report: (error: SignalboxError) => void) {
    this.#report = report;
    this.#added = new Listeners(report);
    this.removed = new Listeners(report);
  }

  readonly listen: Subscribe<StreamArgs> = (listener) =>
    addAndReplay(this.#added, listener, [...this.#theirs], this.#report);

  /** Gives the function that ends this peer's part. */
  include(from: string, media: Media): () => void {
    this.#peers.add(media);
    for (const stream of this.#ours.keys()) this.#sendTo(media, stream);
    media.streams.add((stream, present) => {
      const info = this.#theirs.get(stream) ?? { from, meta: media.theirMeta[stream.id] };
      if (present) this.#theirs.set(stream, info);
      else this.#theirs.delete(stream);
      (present ? this.#added : this.removed).emit(stream, info);
    });
    return () => this.#peers.delete(media);
  }

  add(stream: MediaStream, meta: unknown): void {
    if (!stream?.getTracks) throw new SignalboxError("bad_value", "Give a MediaStream");
    checkStreamMeta(meta);
    const tracks = [...new Set([...(this.#ours.get(stream)?.tracks ?? []), ...stream.getTracks()])];
    this.#ours.set(stream, { meta, tracks });
    for (const media of this.#peers) this.#sendTo(media, stream);
  }

  remove(stream: MediaStream): void {
    const tracks = this.#ours.get(stream)?.tracks ?? [];
    this.#ours.delete(stream);
    for (const media of this.#peers) {
      for (const track of tracks) media.remove(track);
      media.ourMeta.delete(stream?.id);
    }
  }

  async replace(track: MediaStreamTrack, next: MediaStreamTrack): Promise<void> {
    const holders = [...this.#ours.values()].filter(({ tracks }) => tracks.includes(track));
    checkReplacement(track, next, holders.length > 0);
    for (const { tracks } of holders) tracks[tracks.indexOf(track)] = next;
    await Promise.all([...this.#peers].map((media) => media.replace(track, next)));
  }

  #sendTo(media: Media, stream: MediaStream): void {
    const { meta, tracks = [] } = this.#ours.get(stream) ?? {};
    media.ourMeta.set(stream.id, meta);
    for (const track of tracks) media.add(track, [stream]);
  }
}
