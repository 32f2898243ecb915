/** Files to and from one peer, as entries of the chat. */
import type { SecureTx } from "signalbox/e2ee";
import { type IncomingFile, openFiles } from "signalbox/files";
import { addEntry, element, say } from "./page.ts";

/** A file is taken without asking, and kept in the page until it is saved. */
export const MAX_FILE_BYTES = 200e6;

export type SendFile = (file: File) => Promise<void>;

interface Transfer {
  label: HTMLAnchorElement;
  onProgress(bytes: number): void;
  done(text: string): unknown;
  failed(): unknown;
}

function addTransfer(
  author: string | undefined,
  { name, size }: File | IncomingFile,
  doing: string,
): Transfer {
  const label = element("a", name);
  const bar = Object.assign(element("progress"), { max: size || 1, value: 0, ariaLabel: name });
  const state = say(element("small"), doing, "wait");
  addEntry(author, label, bar, state);
  return {
    label,
    onProgress(bytes: number): void {
      bar.value = size ? bytes : 1;
    },
    done: (text: string): unknown => say(state, text, "good"),
    failed: (): unknown => say(state, "Broken off. Send it again", "wait"),
  };
}

function receive(file: IncomingFile, author: string): void {
  const { label, onProgress, done, failed } = addTransfer(author, file, "Receiving");
  if (file.size > MAX_FILE_BYTES) file.cancel();
  file.onProgress(onProgress);
  file.blob().then((blob) => {
    // Never the sender's own type, so that the link can only save the file, and not run it.
    label.href = URL.createObjectURL(new Blob([blob], { type: "application/octet-stream" }));
    label.download = file.name;
    done("Received");
  }, failed);
}

export function exchangeFiles(channel: SecureTx, peerName: () => string): SendFile {
  const files = openFiles(channel);
  // Each entry shows its own failure.
  files.onError(() => {});
  files.onFile((file) => receive(file, peerName()));
  return async (file) => {
    const { onProgress, done, failed } = addTransfer(undefined, file, `Sending to ${peerName()}`);
    await files.send(file, { onProgress }).then(() => done(`Delivered to ${peerName()}`), failed);
  };
}
