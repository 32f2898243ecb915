// The in-memory network of one client: a `WebSocket` and a `fetch` to hand to `joinRoom`.
import { parseHello } from "../../durable-objects/schemas.ts";
import { fromBase64 } from "../../protocol/bytes.ts";
import { HELLO_PREFIX, PING, POLL_MS, PONG } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";

const ticketOf = (hello) => ({ dialect: "native", params: parseHello(hello) });
const copy = (data) => (typeof data === "string" ? data : new Uint8Array(data));

/** One direction of a TCP connection: in order, and once it loses something it loses all the rest. */
class Pipe {
  dead = false;
  #world;
  #queue = [];
  #stalledUntil = 0;

  constructor(world) {
    this.#world = world;
  }

  carry(deliver) {
    this.#queue.push(deliver);
    this.#world.after(1 + this.#world.int(30), this.#next);
  }

  stall(ms) {
    this.#stalledUntil = Math.max(this.#stalledUntil, this.#world.now + ms);
  }

  #next = () => {
    const wait = this.#stalledUntil - this.#world.now;
    if (wait > 0) this.#world.after(wait, this.#next);
    else if (!this.dead) this.#queue.shift()();
  };
}

export class Network {
  links = new Set();
  online = true;
  upgrades = true;
  uploadBytesPerMs = Infinity;
  /** The server's epoch when it sent what the client heard last. */
  heardEpoch = 0;
  #world;
  #server;

  constructor(world, server) {
    this.#world = world;
    this.#server = server;
    const network = this;
    this.WebSocket = class {
      readyState = 0;
      constructor(_url, protocols) {
        network.#upgrade(this, protocols);
      }
    };
  }

  /** Each end may or may not learn of it. */
  cut({ tellClient = true, tellServer = true } = {}) {
    for (const link of this.links) {
      link.up.dead = link.down.dead = true;
      if (tellClient) this.#world.after(this.#world.int(50), () => link.clientLost());
      if (tellServer) this.#world.after(this.#world.int(50), () => link.serverLost(1006));
    }
    this.links.clear();
  }

  /** What the client sends still arrives, but no answer does. */
  loseAnswers() {
    for (const { down } of this.links) down.dead = true;
  }

  stall(ms) {
    for (const link of this.links) link[this.#world.pick(["up", "down"])].stall(ms);
  }

  fetch = (url, { body, signal }) =>
    new Promise((resolve, reject) => {
      const link = this.#link(() => reject(new TypeError("fetch failed")));
      const abort = () => {
        link.clientLost();
        link.up.carry(() => link.serverLost(1006));
      };
      signal.addEventListener("abort", abort);
      const answer = (response, { epoch } = this.#server) =>
        link.down.carry(() => {
          if (!signal.aborted) this.heardEpoch = epoch;
          this.links.delete(link);
          signal.removeEventListener("abort", abort);
          resolve(response);
        });
      const reply = (bytes) => answer({ ok: true, arrayBuffer: async () => copy(bytes).buffer });
      this.#reach(link, () => {
        try {
          this.#route(url.split("/").at(-1), copy(body), link, reply);
        } catch (error) {
          if (!error.code) throw error;
          answer({ ok: false, status: 409, json: async () => ({ error }) });
        }
      });
    });

  #route(route, body, link, reply) {
    const server = this.#server;
    if (route === "open") return reply(encodeValue(server.board.polling.open(ticketOf(body))));
    const { session, n, packets } = decodeValue(body);
    if (route === "send")
      return reply(encodeValue(server.board.polling.upload(session, n, packets)));
    const park = server.board.admit({ session, n });
    const timer = this.#world.after(POLL_MS, () => server.board.message(link.socket, "time"));
    link.socket = server.accept(reply, (code) => {
      clearTimeout(timer);
      if (code !== 1000) link.down.carry(link.clientLost);
    });
    park(link.socket);
  }

  #upgrade(client, protocols) {
    const server = this.#server;
    const link = this.#link(() => {
      this.links.delete(link);
      client.readyState = 3;
      client.onclose?.();
    });
    const send = (data, { epoch } = server) => {
      const sent = copy(data);
      link.down.carry(() => {
        if (client.readyState > 1) return;
        client.readyState = 1;
        if (link.socket) this.heardEpoch = epoch;
        client.onmessage({ data: sent.buffer ?? sent });
      });
    };
    client.send = (data) => {
      const sent = copy(data);
      link.up.stall(sent.length / this.uploadBytesPerMs);
      link.up.carry(() => {
        if (!server.sockets.has(link.socket)) return;
        if (sent !== PING) return server.board.message(link.socket, sent);
        link.socket.pingedAt = this.#world.now;
        send(PONG);
      });
    };
    client.close = (code = 1005) => {
      client.readyState = 2;
      link.up.carry(() => link.serverLost(code));
    };

    if (!this.upgrades) return link.down.carry(link.clientLost);
    this.#reach(link, () => {
      const hello = protocols
        .find((item) => item.startsWith(HELLO_PREFIX))
        ?.slice(HELLO_PREFIX.length);
      if (!hello) return send('[{"type":"error","code":"bad_request"}]');
      link.socket = server.accept(send, () => link.down.carry(link.clientLost));
      server.board.admit({ ticket: ticketOf(fromBase64(hello)) })(link.socket);
    });
  }

  #reach(link, arrive) {
    if (!this.online) return link.down.carry(link.clientLost);
    link.up.carry(() => (this.#server.up ? arrive() : link.down.carry(link.clientLost)));
  }

  #link(clientLost) {
    const server = this.#server;
    const link = {
      up: new Pipe(this.#world),
      down: new Pipe(this.#world),
      clientLost,
      serverLost(code) {
        if (server.sockets.has(link.socket)) server.board.closed(link.socket, code);
      },
    };
    this.links.add(link);
    return link;
  }
}
