import type { SignalboxError } from "../../protocol/errors.ts";
import type { Subscribe } from "../events.ts";
import type { Data, Gap } from "../room/types.ts";
import type { Candidates } from "./candidates.ts";
import type { RtcOptions } from "./dialer.ts";

/** A TxLike for messages of up to 65 MiB, which arrive once and in order. */
export interface RtcTx<Message = Data> {
  /** Throws at once for data that cannot travel, and `NC_TX_SEND` after `close`. */
  send(data: Message): void;
  onMessage: Subscribe<[data: Message]>;
  /** Bytes that neither the peer nor its mailbox has yet. */
  readonly bufferedAmount: number;
  flush(): Promise<void>;
  onUp: Subscribe<[]>;
  onDown: Subscribe<[reason: SignalboxError]>;
  onError: Subscribe<[error: SignalboxError]>;
  onClose: Subscribe<[reason?: SignalboxError]>;
  close(): unknown;
}

export type Path = "mailbox" | "direct" | "turn";

export interface PeerStats extends Candidates {
  path: Path;
  /** Through the path in use. Unset if the peer did not answer within two seconds. */
  roundTripMs: number | undefined;
  /** Why there is no direct path, in plain words. */
  reason: string | undefined;
}

export interface PeerOptions extends RtcOptions {
  /** Keeps two connections to the same member apart. */
  label?: string | undefined;
}

export interface PeerTx<Message = Data> extends RtcTx<Message> {
  readonly path: Path;
  onPath: Subscribe<[path: Path]>;
  /** Messages may be lost: the peer reloaded without closing, or mail expired. */
  onGap: Subscribe<[gap: Gap]>;
  stats(): Promise<PeerStats>;
  /** At most 60,000 bytes, which may be lost or overtaken. */
  sendDatagram(data: unknown): void;
  onDatagram: Subscribe<[data: Data]>;
  addTrack(track: MediaStreamTrack, ...streams: MediaStream[]): void;
  removeTrack(track: MediaStreamTrack): void;
  /** Swaps a track that was added for one of the same kind, with no renegotiation. */
  replaceTrack(track: MediaStreamTrack, newTrack: MediaStreamTrack): Promise<void>;
  /** For a track of ours or of the peer's, while there is a peer connection. Each has `getStats`. */
  getSender(track: MediaStreamTrack): RTCRtpSender | undefined;
  getReceiver(track: MediaStreamTrack): RTCRtpReceiver | undefined;
  /** Each peer connection has new senders, so set a track's bitrate here. */
  onSender: Subscribe<[sender: RTCRtpSender, track: MediaStreamTrack]>;
  /** Fires again, with a new track, after a reconnection. */
  onTrack: Subscribe<[track: MediaStreamTrack, streams: readonly MediaStream[]]>;
  onTrackRemoved: Subscribe<[track: MediaStreamTrack]>;
  /** Hands what is unconfirmed to the mailbox, and stops. */
  close(): void;
}
