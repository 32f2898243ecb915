// The in-memory network of one machine: a `WebSocket` and a `fetch` to hand to `joinRoom`.
import { errorPacket, report } from "../../durable-objects/shared/faults.ts";
import { parseHello } from "../../durable-objects/shared/schemas.ts";
import { fromBase64, toUtf8 } from "../../protocol/bytes.ts";
import { statusOf } from "../../protocol/errors.ts";
import {
  HELLO_PREFIX,
  MARKER_HEADER,
  PING,
  POLL_MS,
  PONG,
  TOKEN_PREFIX,
  TRIAL,
} from "../../protocol/frames.ts";
import { decodeValue, encodeValue } from "../../protocol/value.ts";
import { idOfSecret, rightsIn } from "./options.ts";
import { Pipe } from "./pipe.ts";

/** The Worker's part. */
function ticketOf(encoded, token) {
  const { secret, ...hello } = parseHello(encoded);
  const params = { ...hello, id: hello.id ?? idOfSecret(secret) };
  return { dialect: "native", params, ...rightsIn(token) };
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
      ...(type === "text/html" ? [] : [[MARKER_HEADER, "signalbox.v1"]]),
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
  /** Each way, which of the next WebSocket messages is dropped: 1 for the very next. */
  drops = { up: 0, down: 0 };
  /** A middlebox has swallowed a frame. */
  hasDropped = false;
  /** The next join reaches the room, but nothing comes back. */
  losesWelcome = false;
  /** The last one that the client sent. */
  hello;
  /** Wraps each join as it reaches the room. `enter` resolves with the first packet. */
  watchJoin = (_ticket, enter) => enter();
  /** How often the room had been wiped when it sent what the client heard last. */
  heardWipes = 0;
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
      const respond = (response, { wipes } = this.#server) =>
        link.down.carry(() => {
          if (!signal.aborted && /open|poll/.test(route)) this.heardWipes = wipes;
          this.links.delete(link);
          signal.removeEventListener("abort", abort);
          resolve(response);
        }, response.size);

      const { request = "pass", requestMs } = this.middlebox;
      if (requestMs) this.#world.after(requestMs, () => this.links.has(link) && this.#kill(link));
      if (request === "portal")
        respond(responseOf(200, "<h1>Sign in</h1>", "text/html"), { wipes: this.heardWipes });
      if (request === "kill") this.#kill(link);
      if (request !== "pass") return;
      const sent = copy(body);
      this.#reach(link, sent.length, () =>
        this.#route(route, sent, token, link).then(
          (bytes) => respond(responseOf(200, bytes)),
          (thrown) => {
            const error = report(thrown, route);
            respond(responseOf(statusOf(error.code), encodeValue({ error })));
          },
        ),
      );
    });

  /** Gives the body of the answer. */
  async #route(route, body, token, link) {
    const server = this.#server;
    const { room } = server;
    const ask = async (input) =>
      (await room.ask({ dialect: "native", request: route, input, ...rightsIn(token) })).body;
    if (route === "renew") return ask(ticketOf(body, token));
    if (route === "open") {
      const ticket = ticketOf(body, token);
      let answer = null;
      await this.#join(link, ticket, async () => {
        answer = await room.openSession(ticket);
        return decodeValue(answer).packets[0];
      });
      return answer;
    }
    const { session, n, packets = [], interrupts, hello, packet } = decodeValue(body);
    if (route === "last" || route === "resend") return ask({ ...ticketOf(hello, token), packet });
    if (route === "send") {
      if (this.middlebox.repeatsUploads) await room.upload(session, n, packets, interrupts);
      return room.upload(session, n, packets, interrupts);
    }
    link.socket = await room.poll({ session, n });
    const timer = this.#world.after(POLL_MS, () => server.message(link.socket, "time"));
    return new Promise((send) => {
      const close = (code) => {
        clearTimeout(timer);
        if (code !== 1000) link.down.carry(link.clientLost);
      };
      link.socket.connect({ send, close });
    });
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
      const dropped = this.drops[way]-- === 1;
      const fate = dropped ? "drop" : (middlebox[way]?.(data, counts[way]++) ?? "pass");
      this.hasDropped ||= fate === "drop";
      if (fate === "kill") this.#kill(link);
      if (fate === "pass") link[way].carry(deliver, data.length);
    };
    const send = (data, { wipes } = server) => {
      const sent = copy(data);
      pass("down", sent, () => {
        if (client.readyState !== 1) return;
        if (link.socket) this.heardWipes = wipes;
        if (middlebox.lifeMs !== undefined) world.after(middlebox.lifeMs, () => this.#kill(link));
        world.runAs(machine, () => client.onmessage?.({ data: sent.buffer ?? sent }));
      });
    };
    client.send = (data) => {
      const sent = copy(data);
      pass("up", sent, () => {
        if (link.echoes) return send(sent);
        if (link.socket?.closed !== false) return;
        if (sent !== PING) return server.message(link.socket, sent);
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
    if (middlebox.upgradeMs) link.up.stall(middlebox.upgradeMs);
    this.#reach(link, 0, () => {
      link.down.carry(() => {
        if (client.readyState) return;
        client.readyState = 1;
        world.runAs(machine, () => client.onopen?.());
      });
      link.echoes = protocols.includes(TRIAL);
      if (!ticket) return send(link.echoes ? new Uint8Array(1) : '[{"type":"error"}]');
      const close = () => link.down.carry(link.clientLost);
      this.#join(link, ticket, async () => {
        link.socket = await server.room.connect(ticket);
        const packets = [];
        link.socket.connect({
          send(data) {
            packets[0] ??= data;
            send(data);
          },
          close,
          queued: () => link.down.buffered * server.inflation,
        });
        return packets[0];
      }).catch((thrown) => {
        send(errorPacket(report(thrown, "upgrade")));
        close();
      });
    });
  }

  #join(link, ticket, enter) {
    if (this.losesWelcome) link.down.dead = true;
    this.losesWelcome = false;
    return this.watchJoin(ticket, enter);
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
      serverLost: (code) => server.closed(link.socket, code),
    };
    this.links.add(link);
    return link;
  }
}
