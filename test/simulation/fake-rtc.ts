// Just enough of RTCPeerConnection for the path logic to run on the simulated clock.

export function fakeRtc(world) {
  const all = [];
  const rtc = {
    /** Whether new connections can be made. */
    reachable: true,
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
      const send = (bytes) => {
        this.flight.push(() => this.remote.channels[id].onmessage({ data: bytes.slice().buffer }));
        world.after(1 + world.int(20), this.#carry);
      };
      this.channels[id] = { readyState: "connecting", bufferedAmount: 0, send };
      return this.channels[id];
    }

    createOffer = async () => ({ type: "offer", sdp: this.sdp });
    createAnswer = async () => ({ type: "answer", sdp: this.sdp });
    addIceCandidate = async () => {};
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
