/** One peer connection, brought up and kept in step by perfect negotiation. */
import { now } from "../host.ts";

export interface Signal {
  type: "offer" | "answer" | "ice" | "hello" | "decline";
  /** Names the peer connection, so that signals of an earlier one are known for what they are. */
  attempt?: string | undefined;
  /** On the offer that begins an attempt. */
  first?: boolean;
  sdp?: string | undefined;
  candidate?: RTCIceCandidateInit;
}

/** Without trickle, a description waits this long at most for a server that does not answer. */
const GATHER_MS = 3000;

export interface NegotiationOptions {
  attempt: string;
  /** The leader makes the first offer, and its offers win a collision. */
  leader: boolean;
  trickle: boolean;
  send(signal: Signal): void;
  failed(cause: unknown): void;
}

export class Negotiation {
  readonly #pc: RTCPeerConnection;
  readonly #options: NegotiationOptions;
  /** Steps run one at a time, so `signalingState` alone shows whether an offer of ours is out. */
  #steps: Promise<unknown> = Promise.resolve();

  constructor(pc: RTCPeerConnection, options: NegotiationOptions) {
    this.#pc = pc;
    this.#options = options;
    pc.onnegotiationneeded = () =>
      this.#step(() => {
        // The follower holds back at first, because browsers roll back a first offer badly. The
        // event fires again once the connection is stable, if there is still a need.
        const mayOffer = pc.signalingState === "stable" && (options.leader || pc.remoteDescription);
        return mayOffer && this.#describe(pc.createOffer());
      });
    pc.onicecandidate = ({ candidate }) => {
      if (!candidate || !options.trickle) return;
      const { candidate: line, sdpMid, sdpMLineIndex } = candidate;
      // As a step, so that it does not overtake the description that it belongs to.
      this.#step(() =>
        this.#send({ type: "ice", candidate: { candidate: line, sdpMid, sdpMLineIndex } }),
      );
    };
  }

  receive({ type, sdp = "", candidate, first }: Signal): void {
    const pc = this.#pc;
    this.#step(async () => {
      // A candidate of an offer that lost a collision is refused, and that is no fault.
      if (type === "ice") return pc.addIceCandidate(candidate).catch(() => {});
      const offering = pc.signalingState === "have-local-offer";
      if (type === "answer") return offering && pc.setRemoteDescription({ type, sdp });
      if ((offering && this.#options.leader) || (first && pc.remoteDescription)) return;
      await pc.setRemoteDescription({ type: "offer", sdp });
      await this.#describe(pc.createAnswer());
    });
  }

  /** For a peer that was not listening yet. The description holds the candidates so far. */
  repeatOffer(): void {
    this.#step(
      () => this.#pc.localDescription && !this.#pc.remoteDescription && this.#sendDescription(),
    );
  }

  async #describe(description: Promise<RTCSessionDescriptionInit>): Promise<void> {
    const pc = this.#pc;
    await pc.setLocalDescription(await description);
    if (!this.#options.trickle) {
      // Polled, because after an ICE restart the state is still "complete" for a moment.
      const deadline = now() + GATHER_MS;
      do await new Promise((resolve) => setTimeout(resolve, 20));
      while (pc.iceGatheringState !== "complete" && now() < deadline);
    }
    this.#sendDescription();
  }

  #sendDescription(): void {
    const { type, sdp } = this.#pc.localDescription as RTCSessionDescription;
    this.#send({ type: type as "offer" | "answer", sdp, first: !this.#pc.remoteDescription });
  }

  #send(signal: Signal): void {
    this.#options.send({ ...signal, attempt: this.#options.attempt });
  }

  #step(work: () => unknown): void {
    this.#steps = this.#steps.then(work).catch(this.#options.failed);
  }
}
