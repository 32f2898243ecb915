/**
 * One peer connection, brought up and kept in step. Browsers of different makes do not survive each
 * other's rollbacks, so offers never collide: the follower asks the leader for a turn. With a peer of
 * version 0.1, which gives no turns, the leader's offer wins a collision.
 */
import { now } from "../host.ts";

export interface Signal {
  type: "offer" | "answer" | "ice" | "hello" | "decline" | "may I" | "you may";
  /** Names the peer connection, so that signals of an earlier one are known for what they are. */
  attempt?: string | undefined;
  /** On the offer that begins an attempt. */
  first?: boolean;
  /** On a description: its sender takes turns. */
  turns?: boolean;
  sdp?: string | undefined;
  candidate?: RTCIceCandidateInit;
  /** On a description: the `meta` of its streams, by their ids. */
  streams?: Record<string, unknown> | undefined;
}

/** Without trickle, a description waits this long at most for a server that does not answer. */
const GATHER_MS = 3000;

export interface NegotiationOptions {
  attempt: string;
  /** The leader makes the first offer. */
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
  #peerTakesTurns = false;
  /** The follower's turn: it has asked for one, or has been given it and not yet offered. */
  #turn: "none" | "asked" | "given" = "none";

  constructor(pc: RTCPeerConnection, options: NegotiationOptions) {
    this.#pc = pc;
    this.#options = options;
    pc.onnegotiationneeded = () => this.#step(() => this.#offerIfFree());
    pc.onicecandidate = ({ candidate }) => {
      if (!candidate || !options.trickle) return;
      const { candidate: line, sdpMid, sdpMLineIndex } = candidate;
      // As a step, so that it does not overtake the description that it belongs to.
      this.#step(() =>
        this.#send({ type: "ice", candidate: { candidate: line, sdpMid, sdpMLineIndex } }),
      );
    };
  }

  receive(signal: Signal): void {
    this.#step(async () => {
      await this.#take(signal);
      if (!this.#options.leader || this.#turn !== "asked" || this.#pc.signalingState !== "stable")
        return;
      this.#turn = "given";
      this.#send({ type: "you may" });
    });
  }

  /** For a peer that was not listening yet. The description holds the candidates so far. */
  repeatOffer(): void {
    this.#step(
      () => this.#pc.localDescription && !this.#pc.remoteDescription && this.#sendDescription(),
    );
  }

  /** If it may not, the event fires again once the connection is stable, should there still be a need. */
  async #offerIfFree(): Promise<void> {
    const pc = this.#pc;
    const { leader } = this.#options;
    if (
      pc.signalingState !== "stable" ||
      this.#turn !== "none" ||
      !(leader || pc.remoteDescription)
    )
      return;
    if (leader || !this.#peerTakesTurns) return this.#describe(pc.createOffer());
    this.#turn = "asked";
    this.#send({ type: "may I" });
  }

  async #take({ type, sdp = "", candidate, first, turns }: Signal): Promise<void> {
    const pc = this.#pc;
    const { leader } = this.#options;
    const offering = pc.signalingState === "have-local-offer";
    this.#peerTakesTurns ||= turns === true;
    if (type === "ice") {
      // A candidate of an offer that lost a collision is refused, and that is no fault.
      await pc.addIceCandidate(candidate).catch(() => {});
    } else if (type === "may I") {
      if (leader) this.#turn = "asked";
    } else if (type === "you may") {
      if (leader || this.#turn !== "asked") return;
      this.#turn = "none";
      await this.#describe(pc.createOffer());
    } else if (type === "answer") {
      if (offering) await pc.setRemoteDescription({ type, sdp });
    } else if (type === "offer" && !(offering && leader) && !(first && pc.remoteDescription)) {
      if (leader) this.#turn = "none";
      await pc.setRemoteDescription({ type, sdp });
      await this.#describe(pc.createAnswer());
    }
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
    const first = !this.#pc.remoteDescription;
    // Signaling that cannot trickle may keep only its latest signal, and a turn could be lost there.
    this.#send({ type: type as "offer" | "answer", sdp, first, turns: this.#options.trickle });
  }

  #send(signal: Signal): void {
    this.#options.send({ ...signal, attempt: this.#options.attempt });
  }

  #step(work: () => unknown): void {
    this.#steps = this.#steps.then(work).catch(this.#options.failed);
  }
}
