/** `signalbox/files`: files of any size over any TxLike. The receiver pulls, so memory stays flat. */

export type { IncomingFile } from "./offered.ts";
export { type Files, openFiles, type SendFileOptions } from "./open.ts";
