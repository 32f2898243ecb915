// The in-memory network of one machine: a `WebSocket` and a `fetch` to hand to `joinRoom`.
import { answer } from "../../durable-objects/dialects/index.ts";
import { parseHello } from "../../durable-objects/shared/schemas.ts";
import { fromBase64, toUtf8 } from "../../protocol/bytes.ts";
import { statusOf } from "../../protocol/errors.ts";
import { HELLO_PREFIX, PING, POLL_MS, PONG, TOKEN_PREFIX, TRIAL } from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { idOfSecret } from "./options.ts";
import { Pipe } from "./pipe.ts";
import { SPENT } from "./server.ts";

/** The Worker's part. */
function ticketOf(encoded, token) {
  const { secret, ...hello } = parseHello(encoded);
  const params = { ...hello, id: hello.id ?? idOfSecret(secret) };
  const readOnly = token?.endsWith("r") || undefined;
  return { dialect: "native", params, expires: token && Number.parseInt(token, 10), readOnly };
}

const offered = (protocols, prefix) =>
  protocols.find((item) => item.startsWith(prefix))?.slice(prefix.length);
const copy = (data) => (typeof data === "string" ? data : new Uint8Array(data));

function responseOf(status, body, type = "application/json") {
  const bytes = typeof body === "string" ? toUtf8(body) : copy(body);
  return {
    status,
    ok: status === 200,
    headers: new Map([
      ["Cache-Control", "no-store"],
      ["Content-Type", type],
    ]),
    size: bytes.length,
    arrayBuffer: async () => bytes.buffer,
    json: async () => decodeValue(bytes),
  };
}

export class Network {
  links = new Set();
  online = true;
  /** One of `ON_SOCKETS` or `ON_HTTP`. */
  middlebox = {};
  up = { bytesPerMs: Infinity, latencyMs: 1, queueBytes: 0 };
  down = { bytesPerMs: Infinity, latencyMs: 1, queueBytes: 0 };
  /** A middlebox has swallowed a frame. */
  hasDropped = false;
  /** The next join reaches the room, but nothing comes back. */
  losesWelcome = false;
  /** The last one that the client sent. */
  hello;
  /** Wraps each join as it reaches the room. */
  watchJoin = (_hello, enter) => enter();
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
  cut(told) {
    for (const link of this.links) this.#kill(link, told);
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
      const respond = (response, { epoch } = this.#server) =>
        link.down.carry(() => {
          if (!signal.aborted && /open|poll/.test(route)) this.heardEpoch = epoch;
          this.links.delete(link);
          signal.removeEventListener("abort", abort);
          resolve(response);
        }, response.size);

      const { request = "pass", requestMs } = this.middlebox;
      if (requestMs) this.#world.after(requestMs, () => this.links.has(link) && this.#kill(link));
      if (request === "portal")
        respond(responseOf(200, "<h1>Sign in</h1>", "text/html"), { epoch: this.heardEpoch });
      if (request === "kill") this.#kill(link);
      if (request !== "pass") return;
      const sent = copy(body);
      this.#reach(link, sent.length, () => {
        try {
          this.#route(route, sent, token, link, (bytes) => respond(responseOf(200, bytes)));
        } catch ({ code, message }) {
          const error = { code: message === SPENT ? "allowance_spent" : code, message };
          if (!error.code) this.#world.faults.push(message);
          respond(responseOf(statusOf(error.code), encodeValue({ error })));
        }
      });
    });

  #route(route, body, token, link, reply) {
    const server = this.#server;
    const ask = (input) => {
      const question = { dialect: "native", request: route, input };
      reply(server.enter(({ rules }) => answer(rules, question)).body);
    };
    if (route === "renew") return ask(ticketOf(body, token));
    if (route === "open") {
      const ticket = ticketOf(body, token);
      const open = ({ polling }) =>
        polling.open(ticket, server.released ? ticket.params.id : ticket.params);
      return this.#join(link, ticket, () => reply(encodeValue(server.enter(open))));
    }
    const { session, n, packets = [], interrupts, hello, packet } = decodeValue(body);
    if (route === "last") return ask({ ...ticketOf(hello, token), packet });
    if (route === "send") {
      const upload = () =>
        server.enter(({ polling }) => polling.upload(session, n, packets, interrupts));
      if (this.middlebox.repeatsUploads) upload();
      return reply(encodeValue(upload()));
    }
    const park = server.enter((board) => board.admit({ session, n }));
    const timer = this.#world.after(POLL_MS, () =>
      server.enter((board) => board.message(link.socket, "time")),
    );
    link.socket = server.accept(reply, (code) => {
      clearTimeout(timer);
      if (code !== 1000) link.down.carry(link.clientLost);
    });
    server.enter(() => park(link.socket));
  }

  #upgrade(client, protocols) {
    const [world, server, { middlebox }] = [this.#world, this.#server, this];
    const machine = world.owner;
    const link = this.#link(() => {
      this.links.delete(link);
      client.readyState = 3;
      world.runAs(machine, () => client.onclose?.());
    });
    const counts = { up: 0, down: 0 };
    const pass = (way, data, deliver) => {
      const fate = middlebox[way]?.(data, counts[way]++) ?? "pass";
      this.hasDropped ||= fate === "drop";
      if (fate === "kill") this.#kill(link);
      if (fate === "pass") link[way].carry(deliver, data.length);
    };
    const send = (data, { epoch } = server) => {
      const sent = copy(data);
      pass("down", sent, () => {
        if (client.readyState !== 1) return;
        if (link.socket) this.heardEpoch = epoch;
        if (middlebox.lifeMs !== undefined) world.after(middlebox.lifeMs, () => this.#kill(link));
        world.runAs(machine, () => client.onmessage?.({ data: sent.buffer ?? sent }));
      });
    };
    client.send = (data) => {
      const sent = copy(data);
      pass("up", sent, () => {
        if (link.echoes) return send(sent);
        if (!server.sockets.has(link.socket)) return;
        if (sent !== PING) return server.enter((board) => board.message(link.socket, sent));
        link.socket.pingedAt = world.now;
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
    if (middlebox.upgrade === "kill") this.#kill(link);
    if (middlebox.upgrade) return;
    this.#reach(link, 0, () => {
      link.down.carry(() => {
        if (client.readyState) return;
        client.readyState = 1;
        world.runAs(machine, () => client.onopen?.());
      });
      link.echoes = protocols.includes(TRIAL) && !server.released;
      if (!ticket) return send(link.echoes ? new Uint8Array(1) : '[{"type":"error"}]');
      link.socket = server.accept(
        send,
        () => link.down.carry(link.clientLost),
        () => link.down.buffered,
      );
      this.#join(link, ticket, () => server.enter((board) => board.admit({ ticket })(link.socket)));
    });
  }

  #join(link, ticket, enter) {
    if (this.losesWelcome) link.down.dead = true;
    this.losesWelcome = false;
    this.watchJoin(ticket.params, enter);
  }

  #reach(link, bytes, arrive) {
    if (!this.online) return link.down.carry(link.clientLost);
    link.up.carry(() => (this.#server.up ? arrive() : link.down.carry(link.clientLost)), bytes);
  }

  #kill(link, { tellClient = true, tellServer = true } = {}) {
    link.up.dead = link.down.dead = true;
    this.links.delete(link);
    if (tellClient) this.#world.after(this.#world.int(50), () => link.clientLost());
    if (tellServer) this.#world.after(this.#world.int(50), () => link.serverLost(1006));
  }

  #link(clientLost) {
    const server = this.#server;
    const link = {
      up: new Pipe(this.#world, this.up),
      down: new Pipe(this.#world, this.down),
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
