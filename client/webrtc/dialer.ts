/** Keeps trying for a direct path to one peer: one attempt at a time, each a new peer connection. */
import { randomId } from "../../protocol/bytes.ts";
import { SignalboxError } from "../../protocol/errors.ts";
import { deadline, type Timer } from "../events.ts";
import { now } from "../host.ts";
import type { Service } from "../service.ts";
import { currentIce } from "./ice.ts";
import { Negotiation, type Signal } from "./negotiation.ts";

export interface RtcOptions {
  /** Its `iceServers`, if it has any list at all, replace the server's. */
  rtcConfig?: RTCConfiguration | undefined;
  /** The global one by default. */
  RTCPeerConnection?: typeof RTCPeerConnection | undefined;
}

export interface Attempt {
  id: string;
  pc: RTCPeerConnection;
  reliable: RTCDataChannel;
  unreliable: RTCDataChannel;
  negotiation: Negotiation;
  /** The peer's first description has come. */
  described?: boolean;
  /** Its channel has been open. */
  opened?: boolean;
}

export interface DialerOptions extends RtcOptions {
  leader: boolean;
  trickle?: boolean | undefined;
  service?: Service | undefined;
  /** Whether to try now. When it turns true again, call `dial`. */
  wanted?(): boolean;
  /** The peer takes no connection now, and will say when it does. */
  declined?: (() => void) | undefined;
  /** How long a new attempt may take, where signaling is slow. */
  connectMs?: number;
  signal(signal: Signal): void;
  /** A new attempt, before it negotiates. */
  began?(attempt: Attempt): void;
  /** `open` or `attempt` may have changed. */
  changed(): void;
}

/** How long an attempt has to connect, or to recover by an ICE restart. */
const ATTEMPT_MS = 15_000;
const UNANSWERED = "The peer has not answered yet";
const MAX_EARLY_CANDIDATES = 256;

export const noWebRtc = (): SignalboxError =>
  new SignalboxError("rtc_unavailable", "There is no RTCPeerConnection here. In Node, pass one in");

export class Dialer {
  attempt: Attempt | undefined;
  /** The attempt's channels carry data now. */
  open = false;
  /** Why the last attempt ended. */
  #reason = UNANSWERED;
  readonly #options: DialerOptions;
  readonly #Peer: typeof RTCPeerConnection | undefined;
  /** Signals wait for the ICE list, in order. */
  #config: Promise<RTCConfiguration | undefined>;
  #warning = "";
  /** Candidates that came before their offer, among those of attempts long gone. */
  #early: Signal[] = [];
  #failures = 0;
  #timer: Timer;
  #renewal: Timer;
  #closed = false;

  constructor(options: DialerOptions) {
    this.#options = options;
    this.#config = this.#configure();
    this.#Peer = options.RTCPeerConnection ?? globalThis.RTCPeerConnection;
  }

  /** Why there is no open path, in plain words. */
  get reason(): string {
    if (!this.#Peer) return noWebRtc().message;
    return this.attempt?.described ? this.#diagnose(this.attempt) : this.#reason;
  }

  /** Tries now, unless there is a path already. */
  dial(): void {
    this.#then((config) => {
      if (this.open || this.#options.wanted?.() === false) return;
      if (!this.#options.leader) this.#options.signal({ type: "hello", attempt: this.attempt?.id });
      else if (this.attempt && !this.attempt.described) this.attempt.negotiation.repeatOffer();
      else this.#begin(randomId(), config);
    });
  }

  receive(signal: Signal): void {
    this.#then((config) => {
      const { leader, wanted } = this.#options;
      const refuses = (): boolean => !this.#Peer || wanted?.() === false;
      const { type, attempt: id } = signal;
      if (type === "hello") {
        const answered = this.attempt?.described;
        if (answered && id === this.attempt?.id) return;
        // The follower does not have the connection that we think it has.
        if (answered) this.drop("The peer started again");
        if (refuses()) this.#options.signal({ type: "decline", attempt: id });
        else if (leader) this.dial();
        return;
      }
      if (signal.first && id && id !== this.attempt?.id && !leader) {
        if (refuses()) this.#options.signal({ type: "decline", attempt: id });
        else this.#begin(id, config);
      }
      const attempt = this.attempt?.id === id ? this.attempt : undefined;
      if (type === "decline") {
        if (id !== this.attempt?.id) return;
        this.drop("The peer takes no direct connection now");
        this.#options.declined?.();
      } else if (type === "ice" && !attempt?.described) {
        this.#early = [...this.#early.slice(1 - MAX_EARLY_CANDIDATES), signal];
      } else if (attempt) {
        attempt.described = true;
        for (const next of [signal, ...this.#early.splice(0)]) {
          if (next.attempt === id) attempt.negotiation.receive(next);
        }
      }
    });
  }

  /** Ends the attempt, and makes no other until `dial`. */
  drop(reason: string): void {
    const { attempt } = this;
    clearTimeout(this.#timer);
    this.attempt = undefined;
    this.open = false;
    this.#reason = reason;
    attempt?.pc.close();
    this.#options.changed();
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#renewal);
    this.drop("It is closed");
  }

  #then(work: (config: RTCConfiguration | undefined) => void): void {
    this.#config
      .then((config) => this.#closed || work(config))
      .catch((cause) => this.#fail(`WebRTC failed: ${cause?.message}`));
  }

  async #configure(): Promise<RTCConfiguration | undefined> {
    const { rtcConfig, service } = this.#options;
    if (rtcConfig?.iceServers || !service) return rtcConfig;
    const { iceServers, renewAt, warning = "" } = await currentIce(service);
    this.#warning = warning;
    if (!this.#closed) {
      this.#renewal = setTimeout(
        async () => {
          const config = await this.#configure();
          this.#config = Promise.resolve(config);
          this.#then(() => this.attempt?.pc.setConfiguration(config));
        },
        Math.max(renewAt - now(), 500),
      );
    }
    return { ...rtcConfig, iceServers };
  }

  #begin(id: string, config: RTCConfiguration | undefined): void {
    const { leader, trickle = true } = this.#options;
    this.drop(this.#reason);
    if (!this.#Peer) return;
    const pc = new this.#Peer(config);
    const channel = (init: RTCDataChannelInit): RTCDataChannel =>
      Object.assign(pc.createDataChannel("signalbox", { negotiated: true, ...init }), {
        binaryType: "arraybuffer",
      });
    const current = (): boolean => this.attempt?.pc === pc;
    const attempt: Attempt = {
      id,
      pc,
      negotiation: new Negotiation(pc, {
        attempt: id,
        leader,
        trickle,
        send: (signal) => current() && this.#options.signal(signal),
        failed: (cause) =>
          current() && this.#fail(`Negotiation failed: ${(cause as Error).message}`),
      }),
      reliable: channel({ id: 0 }),
      unreliable: channel({ id: 1, ordered: false, maxRetransmits: 0 }),
    };
    const check = (): void => void (current() && this.#check(attempt));
    pc.onconnectionstatechange = attempt.reliable.onopen = attempt.reliable.onclose = check;
    this.attempt = attempt;
    this.#limit(attempt, this.#options.connectMs);
    this.#options.began?.(attempt);
  }

  #check(attempt: Attempt): void {
    const { pc, reliable } = attempt;
    // Firefox is "connecting" again while it sets up a new track, and the channel goes on meanwhile.
    const connected =
      pc.connectionState === "connected" || (this.open && pc.connectionState === "connecting");
    const open = connected && reliable.readyState === "open";
    if (reliable.readyState === "closed" || pc.connectionState === "failed") {
      this.#fail(this.#diagnose(attempt));
    } else if (open !== this.open) {
      this.open = open;
      clearTimeout(this.#timer);
      if (open) {
        attempt.opened = true;
        this.#failures = 0;
      } else {
        this.#limit(attempt);
        if (this.#options.leader) pc.restartIce();
      }
      this.#options.changed();
    }
  }

  /** Why this attempt is not open. */
  #diagnose({ pc, opened, described }: Attempt): string {
    if (opened) return "The direct path broke";
    if (!described) return UNANSWERED;
    const relayed = / typ relay/.test(`${pc.localDescription?.sdp}${pc.remoteDescription?.sdp}`);
    const advice = relayed
      ? "even through TURN"
      : "and no TURN server gave a relay: check that one is set up";
    return `No route between the two networks has worked, ${advice}. ${this.#warning}`.trim();
  }

  #limit(attempt: Attempt, ms = 0): void {
    this.#timer = deadline(Math.max(ms, ATTEMPT_MS), () => this.#fail(this.#diagnose(attempt)));
  }

  #fail(reason: string): void {
    this.drop(reason);
    const delay = Math.min(60_000, 250 * 2 ** this.#failures++);
    if (!this.#closed) this.#timer = setTimeout(() => this.dial(), delay);
  }
}
