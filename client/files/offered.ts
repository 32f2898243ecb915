/** One file that the peer has offered. */
import type { Bytes } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { Listeners, reported, type Subscribe } from "../events.ts";
import { Download } from "./download.ts";
import { ending, type Frame, type FrameOf, isCount, type Offer, type Progress } from "./frames.ts";

export interface IncomingFile {
  /** The same when the offer comes again, after you have reloaded. */
  readonly id: string;
  /** The sender's own text, as `type` is. Never use it as a path or as markup. */
  readonly name: string;
  readonly type: string;
  readonly size: number;
  /** The bytes from `offset` on. Nothing flows until it is read, and cancelling it cancels the file. */
  stream(options?: { offset?: number | undefined }): ReadableStream<Uint8Array<ArrayBuffer>>;
  blob(): Promise<Blob>;
  onProgress: Subscribe<[bytes: number, size: number]>;
  cancel(): void;
}

/** Pieces become a blob this many at a time, which the browser may then keep on disk. */
const PIECES_PER_BLOB = 128;

export interface OfferEvents {
  say(frame: Frame): void;
  report(error: SignalboxError): void;
  ended(): void;
}

export class OfferedFile {
  readonly run: string;
  readonly file: IncomingFile;
  readonly #offer: Offer;
  readonly #events: OfferEvents;
  readonly #progress: Listeners<Progress>;
  #download: Download | undefined;
  /** Set at the end: why it cannot be read any more. */
  #error: SignalboxError | undefined;

  constructor(run: string, offer: Offer, events: OfferEvents) {
    this.run = run;
    this.#offer = offer;
    this.#events = events;
    this.#progress = new Listeners(events.report);
    this.file = {
      ...offer,
      stream: (options) => this.#stream(options?.offset ?? 0),
      blob: () => reported(this.#blob(), events.report),
      onProgress: this.#progress.add,
      cancel: () => this.#cancel(),
    };
  }

  take(piece: FrameOf<"piece">): void {
    if (this.#download?.take(piece) === false) this.#cancel("tampered");
  }

  askAgain(): void {
    this.#download?.askAgain();
  }

  end(error: SignalboxError): void {
    if (this.#error) return;
    this.#error = error;
    this.#download?.fail(error);
    this.#events.ended();
  }

  #cancel(cause?: "tampered"): void {
    if (!this.#error) this.#events.say({ is: "cancel", id: this.#offer.id, cause });
    this.end(ending(cause ?? "cancelled"));
  }

  #begin(offset: number): Download {
    const { size } = this.#offer;
    if (!isCount(offset) || offset > size) {
      throw new SignalboxError(
        "bad_request",
        `The offset must be a whole number from 0 to ${size}`,
      );
    }
    this.#download?.fail(new SignalboxError("replaced", "A later call reads this file now"));
    this.#download = new Download(this.#offer, offset, this.#events.say);
    if (this.#error) this.#download.fail(this.#error);
    return this.#download;
  }

  /** The next piece. The sender is told of the end as the last one is handed over. */
  async #next(download: Download): Promise<{ piece: Bytes | undefined; last: boolean }> {
    const { id, size } = this.#offer;
    const piece = await download.next();
    const last = download.got === size;
    if (last) {
      this.#events.say({ is: "done", id });
      this.end(new SignalboxError("closed", "The file has been read, and can be read only once"));
    }
    this.#progress.emit(download.got, size);
    return { piece, last };
  }

  #stream(offset: number): ReadableStream<Bytes> {
    const download = this.#begin(offset);
    const source: UnderlyingDefaultSource<Bytes> = {
      pull: async (controller) => {
        const { piece, last } = await this.#next(download);
        if (piece) controller.enqueue(piece);
        if (last) controller.close();
      },
      cancel: () => void (download === this.#download && this.#cancel()),
    };
    return new ReadableStream(source, { highWaterMark: 0 });
  }

  async #blob(): Promise<Blob> {
    const download = this.#begin(0);
    const [blobs, pieces]: [Blob[], Bytes[]] = [[], []];
    for (;;) {
      const { piece, last } = await this.#next(download);
      if (piece && pieces.push(piece) === PIECES_PER_BLOB) blobs.push(new Blob(pieces.splice(0)));
      if (last) return new Blob([...blobs, ...pieces], { type: this.#offer.type });
    }
  }
}
