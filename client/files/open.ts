import { randomId } from "../../protocol/bytes.ts";
import { coded, SignalboxError } from "../../protocol/errors.ts";
import { errorChannel, Listeners, quiet, reported, type Subscribe } from "../events.ts";
import { Incoming } from "../incoming.ts";
import { gapsBehind } from "../room/gaps.ts";
import { sendAfterClose, type TxLike } from "../tx.ts";
import { makeBudget } from "./budget.ts";
import {
  ending,
  endingIn,
  type Frame,
  type FrameOf,
  isCount,
  MAX_TEXT_LENGTH,
  type Progress,
} from "./frames.ts";
import { type IncomingFile, OfferedFile } from "./offered.ts";
import { OutgoingFile } from "./outgoing.ts";

export interface SendFileOptions {
  /** A `File`'s own by default. */
  name?: string | undefined;
  /** How much the receiver has read. */
  onProgress?: ((bytes: number, size: number) => unknown) | undefined;
  /** Aborting it cancels the file. */
  signal?: AbortSignal | undefined;
}

export interface Files {
  /** Resolves when the receiver has read it all. Rejects with `cancelled` if either end cancels. */
  send(blob: Blob, options?: SendFileOptions): Promise<void>;
  /** Offers that come before there is a listener wait for one. */
  onFile: Subscribe<[file: IncomingFile]>;
  onError: Subscribe<[error: SignalboxError]>;
  /** Cancels what is under way, and closes the transport. Await it before you close the room. */
  close(): Promise<void>;
}

/** Of offers that are open at once, and of the ended ones that are remembered. */
const MAX_OFFERS = 10_000;

const isText = (value: unknown): value is string =>
  typeof value === "string" && value.length <= MAX_TEXT_LENGTH;

/** Both ends make the same call. It takes all of the transport's messages. */
export function openFiles(tx: TxLike & { onGap?: Subscribe<[gap: never]> }): Files {
  if (typeof tx?.send !== "function" || typeof tx.onMessage !== "function") {
    throw new SignalboxError("bad_request", "The transport must have send and onMessage");
  }
  const run = randomId();
  const [onError, reportAny] = errorChannel();
  // Somebody chose to, so it is no failure.
  const report = (error: SignalboxError): void =>
    void (error.code === "cancelled" || reportAny(error));
  const offers = new Incoming<[IncomingFile]>(report);
  const outgoing = new Map<string, OutgoingFile>();
  const offered = new Map<string, OfferedFile>();
  /** What we said last about each that has ended, in case that was lost and it is offered again. */
  const lastWords = new Map<string, Frame>();
  let closed = false;
  const reserve = makeBudget(() => (closed ? 0 : (tx.bufferedAmount ?? 0)));

  function say(frame: Frame): void {
    if (closed) return;
    const failed = (cause: unknown): void => end(coded(cause, "closed", "Sending failed"));
    try {
      (tx.send(frame) as Promise<unknown> | undefined)?.then?.(undefined, failed);
    } catch (cause) {
      failed(cause);
    }
  }

  function end(error: SignalboxError): void {
    closed = true;
    for (const stop of subscriptions) stop?.();
    for (const each of [...outgoing.values(), ...offered.values()]) each.end(error);
  }

  /** The peer, or we, may have missed something. */
  function repeat(): void {
    for (const { offer } of outgoing.values()) say({ is: "offer", run, offer });
    for (const each of offered.values()) each.askAgain();
  }

  function takeOffer({ run: theirs, offer }: FrameOf<"offer">): void {
    const { id, name, type, size } = offer ?? {};
    if (!isText(id) || offered.has(id)) return;
    const lastWord = lastWords.get(id);
    if (
      lastWord ||
      !isText(name) ||
      !isText(type) ||
      !isCount(size) ||
      offered.size >= MAX_OFFERS
    ) {
      say(lastWord ?? { is: "cancel", id });
      return;
    }
    const each = new OfferedFile(
      theirs,
      { id, name, type, size },
      {
        say(frame) {
          if (frame.is !== "pull") lastWords.set(id, frame);
          const [oldest = ""] = lastWords.keys();
          if (lastWords.size > MAX_OFFERS) lastWords.delete(oldest);
          say(frame);
        },
        report,
        ended: () => offered.delete(id),
      },
    );
    offered.set(id, each);
    offers.deliver(0, each.file);
  }

  function take(frame: Frame | null): void {
    switch (frame?.is) {
      case "hello":
        for (const each of offered.values()) if (each.run !== frame.run) each.end(ending("closed"));
        repeat();
        break;
      case "offer":
        takeOffer(frame);
        break;
      case "piece":
        offered.get(frame.id)?.take(frame);
        break;
      case "pull":
        if (outgoing.has(frame.id)) outgoing.get(frame.id)?.pull(frame);
        // An offer of an earlier run of ours, which the mailbox had kept.
        else if (isText(frame.id)) say({ is: "cancel", id: frame.id });
        break;
      case "done":
        outgoing.get(frame.id)?.end();
        break;
      case "cancel":
        (outgoing.get(frame.id) ?? offered.get(frame.id))?.end(endingIn(frame));
    }
  }

  async function send(blob: Blob, options: SendFileOptions = {}): Promise<void> {
    const { name = (blob as File)?.name ?? "", onProgress, signal } = options;
    if (typeof blob?.slice !== "function" || !isCount(blob.size)) {
      throw new SignalboxError("bad_value", "Give a File or a Blob");
    }
    if (!isText(name))
      throw new SignalboxError(
        "bad_name",
        `A file's name must be text of at most ${MAX_TEXT_LENGTH} characters`,
      );
    if (closed) throw sendAfterClose();
    if (signal?.aborted) throw ending("cancelled", signal.reason);

    const offer = {
      id: randomId(),
      name,
      type: blob.type.slice(0, MAX_TEXT_LENGTH),
      size: blob.size,
    };
    const progress = new Listeners<Progress>(report);
    if (onProgress) progress.add(onProgress);
    const file = new OutgoingFile(blob, offer, { say, reserve }, progress);
    const cancel = (): void => {
      say({ is: "cancel", id: offer.id });
      file.end(ending("cancelled", signal?.reason));
    };
    outgoing.set(offer.id, file);
    signal?.addEventListener("abort", cancel);
    say({ is: "offer", run, offer });
    await file.outcome.promise.finally(() => {
      outgoing.delete(offer.id);
      signal?.removeEventListener("abort", cancel);
    });
  }

  // A channel's gap is that of a whole mailbox, whose other readers must still hear of it.
  const onGap = gapsBehind(tx) ?? tx.onGap?.bind(tx);
  const subscriptions = [
    tx.onMessage(take),
    tx.onClose?.((reason) => end(ending("closed", reason))),
    // The peer repeats what we may have missed when it hears a hello.
    onGap?.(() => {
      say({ is: "hello", run });
      repeat();
    }),
  ];
  say({ is: "hello", run });

  return {
    send: (blob, options) => reported(send(blob, options), report),
    onFile: offers.listen,
    onError,
    close() {
      for (const id of [...outgoing.keys(), ...offered.keys()]) say({ is: "cancel", id });
      end(ending("cancelled"));
      return quiet(Promise.resolve(tx.close?.()).then(() => {}));
    },
  };
}
