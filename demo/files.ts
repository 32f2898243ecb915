/** Files to and from one peer, in pieces that the receiver confirms, so that progress is true. */
import type { SecureTx } from "signalbox/e2ee";
import { addEntry, element, say } from "./page.ts";

export const MAX_FILE_BYTES = 200e6;
const PIECE_BYTES = 256 << 10;
const BUFFER_BYTES = 2 << 20;

interface Transfer {
  size: number;
  label: HTMLAnchorElement;
  bar: HTMLProgressElement;
  state: HTMLElement;
  pieces: Uint8Array<ArrayBuffer>[];
  got: number;
}

type Frame = { file?: string; name?: string; size?: number; piece?: unknown; got?: number };

export class FileLane {
  readonly #channel: SecureTx;
  readonly #peerName: () => string;
  readonly #transfers = new Map<string, Transfer>();

  constructor(channel: SecureTx, peerName: () => string) {
    this.#channel = channel;
    this.#peerName = peerName;
    channel.onMessage((frame) => this.#receive(frame ?? {}));
    channel.onClose(() => this.abandon());
  }

  async send(source: File): Promise<void> {
    const file = crypto.randomUUID();
    const { name, size } = source;
    this.#begin(file, name, size, undefined);
    this.#channel.send({ file, name, size });
    for (let at = 0; (at < size || !at) && this.#transfers.has(file); at += PIECE_BYTES) {
      this.#channel.send({ file, piece: await source.slice(at, at + PIECE_BYTES).arrayBuffer() });
      if (this.#channel.bufferedAmount > BUFFER_BYTES) await this.#channel.flush();
    }
  }

  abandon(): void {
    for (const { state } of this.#transfers.values())
      say(state, "Broken off. Send it again", "wait");
    this.#transfers.clear();
  }

  #begin(file: string, name: string, size: number, author: string | undefined): void {
    const label = element("a", name);
    const bar = Object.assign(element("progress"), { max: size || 1, value: 0, ariaLabel: name });
    const state = say(
      element("small"),
      author ? "Receiving" : `Sending to ${this.#peerName()}`,
      "wait",
    );
    this.#transfers.set(file, { size, label, bar, state, pieces: [], got: 0 });
    addEntry(author, label, bar, state);
  }

  #receive({ file = "", name, size, piece, got }: Frame): void {
    if (typeof name === "string" && typeof size === "number" && size <= MAX_FILE_BYTES) {
      this.#begin(file, name, size, this.#peerName());
    }
    const transfer = this.#transfers.get(file);
    if (!transfer) return;
    if (piece instanceof Uint8Array) {
      transfer.pieces.push(piece as Uint8Array<ArrayBuffer>);
      transfer.got += piece.length;
      this.#channel.send({ file, got: transfer.got });
    } else if (Number.isFinite(got)) transfer.got = got as number;
    else return;

    transfer.bar.value = transfer.size ? transfer.got : 1;
    if (transfer.got < transfer.size) return;
    this.#transfers.delete(file);
    say(transfer.state, piece ? "Received" : `Delivered to ${this.#peerName()}`, "good");
    if (!piece) return;
    // Never the sender's own type, so that the link can only save the file, and not run it.
    const blob = new Blob(transfer.pieces, { type: "application/octet-stream" });
    Object.assign(transfer.label, {
      href: URL.createObjectURL(blob),
      download: transfer.label.text,
    });
  }
}
