// One run of one of two members that talk over `connectPeer` or `joinMesh`.
import { Network } from "./network.ts";
import { newPageUrl } from "./world.ts";

const EXPECTED_ERRORS = ["closed", "replaced"];

export class PeerEnd {
  got = [];
  gotAt = {};
  gaps = 0;
  /** "crashed" or "closed", at the end. */
  ended;

  constructor(history, id, page = newPageUrl()) {
    const { world, server, lib } = history;
    Object.assign(this, { history, id, page, peer: id === "a" ? "b" : "a" });
    this.network = new Network(world, server);
    this.network.down.bytesPerMs = world.pick([Infinity, 200, 200]);
    const { WebSocket, fetch } = this.network;
    lib.joinRoom(page, "room", { id, WebSocket, fetch, timeoutMs: 1e9 }).then((room) => {
      this.room = room;
      room.onMessage(() => {});
      room.onError(this.#onError);
      this.open();
    });
  }

  /** The connection to the other member. A mesh has none while that is away. */
  get tx() {
    return this.history.mesh ? this.source?.peers.get(this.peer) : this.source;
  }

  open() {
    const { lib, mesh, options, world } = this.history;
    const source = mesh
      ? lib.joinMesh(this.room, options)
      : lib.connectPeer(this.room, this.peer, options);
    this.source = source;
    source.onError(this.#onError);
    source.onPath?.(() => this.history.pathChanges++);
    this.listening = false;
    if (world.chance(0.85)) this.listen();
  }

  listen() {
    if (this.listening || !this.source) return;
    this.listening = true;
    this.source.onMessage(({ n }) => {
      if (this.ended === "crashed") return;
      this.got.push(n);
      this.gotAt[n] = this.history.world.now;
    });
  }

  crash() {
    this.ended = "crashed";
    this.network.online = false;
    this.network.cut();
    this.room.close();
  }

  close() {
    this.ended = "closed";
    this.room.close();
  }

  #onError = (error) => {
    if (this.ended === "crashed" || EXPECTED_ERRORS.includes(error.code)) return;
    if (error.code === "gap") this.gaps++;
    else if (error.cause?.name !== "OperationError") this.history.world.faults.push(error);
  };
}
