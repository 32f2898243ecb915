// The in-memory network of one client: a `WebSocket` and a `fetch` to hand to `joinRoom`.
import { parseHello } from "../../durable-objects/shared/schemas.ts";
import { fromBase64 } from "../../protocol/bytes.ts";
import { HELLO_PREFIX, PING, POLL_MS, PONG, TOKEN_PREFIX } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { idOfSecret } from "./options.ts";

/** The Worker's part. */
function ticketOf(encoded, token) {
  const { secret, ...hello } = parseHello(encoded);
  const params = { ...hello, id: hello.id ?? idOfSecret(secret) };
  return { dialect: "native", params, expires: token && Number(token) };
}

const offered = (protocols, prefix) =>
  protocols.find((item) => item.startsWith(prefix))?.slice(prefix.length);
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
  /** The next join reaches the room, but nothing comes back. */
  losesWelcome = false;
  /** The last one that the client sent. */
  hello;
  /** Wraps each join as it reaches the room. */
  watchJoin = (_hello, enter) => enter();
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

  fetch = (url, { body, signal, headers }) =>
    new Promise((resolve, reject) => {
      const route = url.split("/").at(-1);
      const token = headers.Authorization?.replace("Bearer ", "");
      if (route === "open") this.hello = parseHello(body);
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
          this.#route(route, copy(body), token, link, reply);
        } catch (error) {
          if (!error.code) throw error;
          answer({ ok: false, status: 409, json: async () => ({ error }) });
        }
      });
    });

  #route(route, body, token, link, reply) {
    const server = this.#server;
    if (route === "open") {
      const ticket = ticketOf(body, token);
      return this.#join(link, ticket, () =>
        reply(encodeValue(server.enter(({ polling }) => polling.open(ticket, ticket.params.id)))),
      );
    }
    const { session, n, packets } = decodeValue(body);
    if (route === "send")
      return reply(encodeValue(server.enter(({ polling }) => polling.upload(session, n, packets))));
    const park = server.enter((board) => board.admit({ session, n }));
    const timer = this.#world.after(POLL_MS, () =>
      server.enter((board) => board.message(link.socket, "time")),
    );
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
    let queued = 0;
    const send = (data, { epoch } = server) => {
      const sent = copy(data);
      queued += sent.length;
      link.down.carry(() => {
        queued -= sent.length;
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
        if (sent !== PING) return server.enter((board) => board.message(link.socket, sent));
        link.socket.pingedAt = this.#world.now;
        send(PONG);
      });
    };
    client.close = (code = 1005) => {
      client.readyState = 2;
      link.up.carry(() => link.serverLost(code));
    };

    const hello = offered(protocols, HELLO_PREFIX);
    const ticket = hello && ticketOf(fromBase64(hello), offered(protocols, TOKEN_PREFIX));
    if (ticket) this.hello = ticket.params;
    if (!this.upgrades) return link.down.carry(link.clientLost);
    this.#reach(link, () => {
      if (!ticket) return send('[{"type":"error","code":"bad_request"}]');
      link.socket = server.accept(
        send,
        () => link.down.carry(link.clientLost),
        () => (link.down.dead ? 0 : queued),
      );
      this.#join(link, ticket, () => server.enter((board) => board.admit({ ticket })(link.socket)));
    });
  }

  #join(link, ticket, enter) {
    if (this.losesWelcome) link.down.dead = true;
    this.losesWelcome = false;
    this.watchJoin(ticket.params, enter);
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
        if (server.sockets.has(link.socket))
          server.enter((board) => board.closed(link.socket, code));
      },
    };
    this.links.add(link);
    return link;
  }
}
