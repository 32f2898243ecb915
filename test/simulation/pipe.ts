/**
 * One direction of a TCP connection: in order, at the link's rate and after its latency. Once it
 * loses something it loses all the rest.
 */
export class Pipe {
  dead = false;
  /** Bytes on their way. */
  carrying = 0;
  #world;
  #link;
  #queue = [];
  #freeAt = 0;
  #stalledUntil = 0;

  constructor(world, link) {
    this.#world = world;
    this.#link = link;
  }

  /** What does not fit the link's own queue, and so is still with the sender. */
  get buffered() {
    return this.dead ? 0 : Math.max(0, this.carrying - this.#link.queueBytes);
  }

  carry(deliver, bytes = 0) {
    const world = this.#world;
    const { bytesPerMs, latencyMs } = this.#link;
    this.#freeAt = Math.max(this.#freeAt, world.now) + bytes / bytesPerMs;
    this.carrying += bytes;
    const at = this.#freeAt + latencyMs + world.int(30);
    if (this.#queue.push({ deliver, bytes, at }) === 1) this.#wait();
  }

  stall(ms) {
    this.#stalledUntil = Math.max(this.#stalledUntil, this.#world.now + ms);
  }

  #wait() {
    const left = () => Math.max(this.#queue[0].at, this.#stalledUntil) - this.#world.now;
    this.#world.after(left(), () => {
      if (this.dead) return;
      if (left() > 0) return this.#wait();
      const { deliver, bytes } = this.#queue.shift();
      this.carrying -= bytes;
      if (this.#queue.length) this.#wait();
      deliver();
    });
  }
}
