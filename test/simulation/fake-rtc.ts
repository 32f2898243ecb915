// Just enough of RTCPeerConnection for the path logic to run on the simulated clock.

/** As in Chromium, a channel throws once it has queued this much. */
const QUEUE_BYTES = 16 << 20;

export function fakeRtc(world) {
  const all = [];
  const rtc = {
    /** Whether new connections can be made. */
    reachable: true,
    /** Each byte that a channel has queued counts as this many, so that small histories fill it. */
    inflation: 1,
    live: () => all.filter((pc) => pc.connectionState !== "closed" && pc.remote),
  };

  rtc.RTCPeerConnection = class {
    signalingState = "stable";
    connectionState = "new";
    channels = [];
    /** What is on its way to the other end. It is lost if the connection dies. */
    flight = [];

    constructor() {
      this.sdp = `${all.push(this) - 1}`;
      world.after(0, () => this.onnegotiationneeded());
    }

    createDataChannel(_label, { id }) {
      const channel = { readyState: "connecting", bufferedAmount: 0 };
      channel.send = (bytes) => {
        const size = bytes.length * rtc.inflation;
        if (channel.readyState !== "open") throw new DOMException("Not open", "InvalidStateError");
        if (this.refuses || channel.bufferedAmount + size > QUEUE_BYTES) {
          this.refuses = false;
          throw new DOMException("The send queue is full", "OperationError");
        }
        channel.bufferedAmount += size;
        this.flight.push(() => {
          channel.bufferedAmount -= size;
          this.remote.channels[id].onmessage({ data: bytes.slice().buffer });
          const { bufferedAmount, bufferedAmountLowThreshold: low } = channel;
          if (bufferedAmount <= low && bufferedAmount + size > low) channel.onbufferedamountlow?.();
        });
        world.after(1 + world.int(20), this.#carry);
      };
      channel.close = () => {
        channel.readyState = "closing";
        this.dead = this.remote.dead = true;
        for (const end of [this, this.remote])
          world.after(world.int(100), () => end.become("failed"));
      };
      this.channels[id] = channel;
      return this.channels[id];
    }

    createOffer = async () => ({ type: "offer", sdp: this.sdp });
    createAnswer = async () => ({ type: "answer", sdp: this.sdp });
    addIceCandidate = async () => {};
    getSenders = () => [];
    getStats = async () => new Map();
    restartIce = () => this.onnegotiationneeded();

    async setLocalDescription(description) {
      this.localDescription = description;
      this.signalingState = description.type === "offer" ? "have-local-offer" : "stable";
    }

    async setRemoteDescription(description) {
      this.remoteDescription = description;
      this.remote = all[description.sdp];
      if (description.type === "offer") return;
      this.signalingState = "stable";
      if (!rtc.reachable || this.remote.connectionState === "closed") return;
      for (const end of [this, this.remote])
        world.after(world.int(100), () => end.become("connected"));
    }

    become(state) {
      if (this.connectionState === "closed") return;
      this.connectionState = state;
      if (state === "connected") for (const channel of this.channels) channel.readyState = "open";
      this.onconnectionstatechange();
    }

    close() {
      this.connectionState = "closed";
      world.after(
        world.int(5000),
        () => this.remote?.remote === this && this.remote.become("failed"),
      );
    }

    #carry = () => {
      const states = [this.connectionState, this.remote.connectionState];
      if (this.dead || states.includes("closed")) return;
      if (states.every((state) => state === "connected")) this.flight.shift()();
      else world.after(500, this.#carry);
    };
  };
  return rtc;
}
